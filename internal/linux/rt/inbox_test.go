package rt

import (
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestAnInboxLosesNothingAndEndsAtClose(t *testing.T) {
	ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer unix.Close(ends[1])
	in, err := NewInbox(os.NewFile(uintptr(ends[0]), "socket"))
	if err != nil {
		t.Fatal(err)
	}
	const packets = 250
	go func() {
		for i := range byte(packets) {
			unix.Write(ends[1], []byte{i})
			time.Sleep(time.Duration(i%50/49) * time.Millisecond)
		}
	}()
	b := make([]byte, 8)
	for next := byte(0); next < packets; next++ {
		if !in.Wait() || in.Take(b) != 1 || b[0] != next {
			t.Fatalf("packet %d came as %v", next, b)
		}
	}
	time.AfterFunc(10*time.Millisecond, in.Close)
	if in.Take(b) != 0 || in.Wait() || in.Take(b) != 0 {
		t.Error("an empty inbox had a packet, or its wait outlasted Close")
	}
}

package desk

import (
	"errors"
	"net"
	"net/netip"
	"sync/atomic"
	"testing"
	"time"
)

func TestARequestIsRepeatedUntilItIsAnswered(t *testing.T) {
	conn, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	var calls atomic.Int32
	go Serve(conn, func(_ netip.Addr, r Request) (Answer, bool) {
		return Answer{Error: r.Key}, calls.Add(1) > 1 && !r.Goodbye
	})
	at := netip.MustParseAddrPort(conn.LocalAddr().String())
	if _, err := Ask(t.Context(), at, Request{}, time.Minute); err != nil || calls.Load() < 2 {
		t.Errorf("after %d calls: %v", calls.Load(), err)
	}
	if _, err := Ask(t.Context(), at, Request{Key: "refused"}, time.Minute); err == nil || err.Error() != "refused" {
		t.Errorf("a refusal gave %v", err)
	}
	if _, err := Ask(t.Context(), at, Request{Goodbye: true}, time.Millisecond); !errors.Is(err, ErrSilent) {
		t.Errorf("silence gave %v", err)
	}
}

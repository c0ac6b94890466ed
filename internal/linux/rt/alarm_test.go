package rt

import (
	"testing"
	"time"
)

func TestAnAlarmRingsNoEarlierThanItWasLastSet(t *testing.T) {
	a, err := NewAlarm()
	if err != nil {
		t.Fatal(err)
	}
	a.Set(1) // long ago
	at := Now() + 20e6
	if a.Set(at); !a.Wait() || Now() < at-1e6 {
		t.Errorf("it rang %d ns early", at-Now())
	}
	a.Set(Now() + int64(time.Hour))
	time.AfterFunc(time.Millisecond, func() { a.Set(1) })
	if !a.Wait() {
		t.Error("it did not ring when another goroutine brought it forward")
	}
	if allocations := testing.AllocsPerRun(20, func() { a.Set(Now() + 100e3); a.Wait() }); allocations > 0 {
		t.Errorf("a sleep allocates %v times", allocations)
	}
	a.Rouse()
	a.sleep(Now() + int64(time.Hour)) // which a Rouse that came before it ends too
	time.AfterFunc(10*time.Millisecond, a.Close)
	if a.Wait() {
		t.Error("it rang again without being set")
	}
}

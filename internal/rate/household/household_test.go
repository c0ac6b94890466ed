package household

import (
	"math/rand/v2"
	"net/netip"
	"reflect"
	"testing"
	"time"

	"pfshaper/internal/wire"
	"pfshaper/policy"
)

const step = int64(25 * time.Millisecond)

// largest returns as long a division as a file can have.
func largest(weight float64) (d policy.Division) {
	for i := range policy.MaxParts - 1 {
		part := policy.Part{Weight: weight, MaxDelay: time.Duration(i) * time.Second}
		for n := range policy.MaxPartPrefixes {
			part.Addresses = append(part.Addresses, netip.PrefixFrom(netip.AddrFrom16([16]byte{0xfd, byte(i), byte(n)}), 64))
		}
		d = append(d, part)
	}
	return append(d, policy.Part{Weight: 0.01})
}

// A link joins a box to a server that puts in force whatever it is told.
type link struct {
	*testing.T
	box, server Exchange
	now         int64
	loss        float64
	random      *rand.Rand
	changes     int
}

func newLink(t *testing.T, loss float64) *link {
	return &link{T: t, now: 1e12, loss: loss, random: rand.New(rand.NewPCG(1, 2))}
}

func (l *link) pass(from, to *Exchange) {
	note := from.Note(l.now)
	switch {
	case len(note) > wire.MaxMessage:
		l.Fatalf("a note has %d bytes", len(note))
	case l.random.Float64() < l.loss:
	case IsNote(note):
		to.HearNote(l.now, note)
	default:
		to.HearMessage(l.now)
	}
}

func (l *link) run(d time.Duration) {
	for until := l.now + int64(d); l.now < until; l.now += step {
		l.pass(&l.box, &l.server)
		told, _ := l.server.Told()
		held := Encode(told).Digest
		if held != l.server.held {
			l.changes++
		}
		l.server.Configure(Text{}, held)
		l.pass(&l.server, &l.box)
	}
}

func (l *link) want(what string, d policy.Division) {
	l.Helper()
	if told, _ := l.server.Told(); !reflect.DeepEqual(told, d) || !l.box.Confirmed() {
		l.Fatalf("%s: the server has %v, and the box knows that: %v", what, told, l.box.Confirmed())
	}
}

func TestADivisionSurvivesLossAndRestartsAndLapses(t *testing.T) {
	l, d := newLink(t, 0.1), largest(2)
	l.box.Configure(Encode(d), 0)
	if l.box.Confirmed() {
		t.Error("confirmed before anything was sent")
	}
	l.run(6 * time.Second)
	l.want("at first", d)

	l.server = Exchange{}
	l.box.Restart()
	if l.box.Confirmed() {
		t.Error("confirmed by a server that has restarted")
	}
	l.run(time.Minute)
	l.want("after the server's restart", d)

	l.box, l.changes = Exchange{}, 0
	l.box.Configure(Encode(d), 0)
	l.server.Restart()
	l.run(time.Minute)
	l.want("after the box's restart", d)
	if l.changes != 0 {
		t.Errorf("the same division made %d changes", l.changes)
	}

	l.box = Exchange{}
	l.run(20 * time.Second)
	l.want("after a restart without parts", nil)
}

func TestAPeerChangesItsDivisionAtABoundedPace(t *testing.T) {
	l := newLink(t, 0)
	var d policy.Division
	for i := range 300 {
		d = policy.Division{{Weight: float64(1 + i)}}
		l.box.Configure(Encode(d), 0)
		l.run(200 * time.Millisecond)
	}
	if most := int(time.Minute / ChangeEvery); l.changes > most {
		t.Errorf("%d changes in a minute, want %d at most", l.changes, most)
	}
	l.run(ChangeEvery + 2*slowPace)
	l.want("in the end", d)
}

func FuzzNotes(f *testing.F) {
	var box Exchange
	box.Configure(Encode(policy.Division{{Weight: 1}}), 0)
	f.Add(box.Note(0), Encode(largest(1)).bytes)
	f.Add([]byte{0, kindDivision, 0, 0, 0, 0, 0, 0, 0, 1, 255, 255, 255}, make([]byte, atPrefixes+1))
	f.Fuzz(func(t *testing.T, note, text []byte) {
		var e Exchange
		e.HearNote(0, note)
		if len(e.chunks) > mostChunks*chunkSize {
			t.Errorf("%d bytes are kept", len(e.chunks))
		}
		// The daemon plans again for as long as the facts differ from the last ones.
		if !reflect.DeepEqual(decode(text), decode(text)) {
			t.Errorf("%x differs from itself", text)
		}
	})
}

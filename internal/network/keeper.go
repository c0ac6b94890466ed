package network

import (
	"context"
	"net/netip"
	"os"
	"sync/atomic"
	"time"

	"pfshaper/internal/linux/host"
	"pfshaper/internal/linux/nft"
	"pfshaper/internal/network/carrier"
	"pfshaper/internal/network/record"
	"pfshaper/internal/network/relay"
	"pfshaper/internal/status"
)

const (
	// pollPeriod is how often the keeper looks at what changes with no event: WireGuard, the settings and the record.
	pollPeriod = time.Second
	// settleTime is the least time between the passes that a storm of events asks for.
	settleTime = 20 * time.Millisecond
	// mostPasses bounds how often one change is followed up at once, so that a fight with another program stays cheap.
	mostPasses = 3
)

// A View is what the keeper last found. Nobody changes one that it has published.
type View struct {
	Record *record.Record
	// Unguarded says why the firewall's table is not in force, and Fault what else is not as it should be.
	Unguarded, Fault error
	PausedUntil      time.Time
	Proved           netip.Addr // where a client's server last answered
	// WayRound says how another router leads a household's traffic past its box.
	WayRound error
	Warnings []status.Warning
	// Carrier is what carries the tunnel in TLS, or nil.
	Carrier carrier.Carrier

	Connection string // a client's
	status.Network
}

// Options are what a keeper starts from.
type Options struct {
	Record *record.Record
	Proved netip.Addr // from an earlier daemon's View, if valid
	// Changed is called, on the keeper's goroutine, after a pass that has changed the View or the kernel.
	Changed func()
	// Mended is told what had to be put back.
	Mended func(what string)
}

// A Keeper is the reconciler. Its methods are for any goroutine; all else belongs to its own.
type Keeper struct {
	Options
	view     atomic.Pointer[View]
	cover    atomic.Pointer[Cover]
	requests chan request
	poked    chan struct{}
	results  chan func() // from the goroutines that wait for the network
	stop     context.CancelFunc
	stopped  chan struct{}

	firewall          *nft.Conn
	relay             *relay.Process
	stamp             os.FileInfo // of the record, when it was last read
	unread, unwritten error
	survey            Survey
	known             known

	// These are a client's.
	paused     time.Time
	portalOpen bool
	traveller
	caretaker caretaker

	// These are a server's.
	doorman   doorman
	reception reception
}

// A request is a change to make before a whole pass, and done is closed after it.
type request struct {
	change func()
	done   chan struct{}
}

// Start makes the first pass, and goes on in a goroutine. A pause that the kernel holds goes on too.
func Start(o Options) (_ *Keeper, err error) {
	k := &Keeper{
		Options: o, requests: make(chan request), poked: make(chan struct{}, 1), results: make(chan func()),
		stopped: make(chan struct{}), paused: PausedUntil(o.Record.Iface),
	}
	k.firewall, err = nft.Open()
	if err != nil {
		return nil, err
	}
	routing, stopRouting, err := host.Watch()
	if err != nil {
		k.firewall.Close()
		return nil, err
	}
	tables, stopTables, err := host.WatchFirewall()
	if err != nil {
		k.firewall.Close()
		stopRouting()
		return nil, err
	}
	if c := o.Record.Client; c != nil {
		k.hunt.begin(time.Now(), targetsOf(c), o.Proved)
	}
	k.cover.Store(new(Cover))
	var ctx context.Context
	ctx, k.stop = context.WithCancel(context.Background())
	k.view.Store(&View{Record: o.Record})
	k.passes(ctx)
	go func() {
		defer close(k.stopped)
		defer stopRouting()
		defer stopTables()
		k.run(ctx, routing, tables)
	}()
	return k, nil
}

func (k *Keeper) run(ctx context.Context, routing, tables <-chan struct{}) {
	ticker := time.NewTicker(pollPeriod)
	defer ticker.Stop()
	for {
		var asked request
		select {
		case <-ctx.Done():
			k.leave()
			return
		case asked = <-k.requests:
			asked.change()
			k.known = known{host: k.known.host}
		case <-routing:
			k.known.routing = false
		case <-tables:
			k.known.tables = false
		case take := <-k.results:
			take()
		case <-k.poked:
		case <-ticker.C:
		}
		k.passes(ctx)
		if asked.done != nil {
			close(asked.done)
		}
		time.Sleep(settleTime)
	}
}

func (k *Keeper) ask(change func()) {
	r := request{change, make(chan struct{})}
	select {
	case k.requests <- r:
		<-r.done
	case <-k.stopped:
	}
}

// post has the keeper's goroutine take in a result, and then make a pass. Only other goroutines may call it.
func (k *Keeper) post(take func()) {
	select {
	case k.results <- take:
	case <-k.stopped:
	}
}

func (k *Keeper) poke() {
	select {
	case k.poked <- struct{}{}:
	default:
	}
}

// View returns what the last pass found.
func (k *Keeper) View() *View { return k.view.Load() }

// Sync reads the record again, and returns after a whole pass.
func (k *Keeper) Sync() { k.ask(func() { k.stamp = nil }) }

// Pause opens the kill switch for a while, or closes it with a length of 0. It returns after a whole pass.
func (k *Keeper) Pause(length time.Duration) { k.ask(func() { k.paused = pauseEnd(length) }) }

// OpenPortal lets the programs of PortalGroup out until the tunnel works, or ends that. It returns after a whole pass.
func (k *Keeper) OpenPortal(open bool) { k.ask(func() { k.portalOpen = open }) }

// SetCover says how a client's cover runs.
func (k *Keeper) SetCover(cover Cover) {
	if *k.cover.Swap(&cover) != cover {
		k.poke()
	}
}

// Stop leaves the machine as it should be without a daemon: the kill switch is closed, and SSH reaches the server.
func (k *Keeper) Stop() {
	k.stop()
	<-k.stopped
}

func (k *Keeper) leave() {
	k.relay.Stop()
	k.closeCarrier()
	k.reception.close()
	_ = k.caretaker.serve(time.Now(), nil) // with no service there is no fault
	if around, err := k.survey.Look(); err == nil {
		_, _ = k.firewall.Keep(Want(k.inUse(), around, State{Proved: k.hunt.proved, PausedUntil: k.paused}).Firewall) // or else the last table stays
	}
	k.firewall.Close()
}

// pauseEnd rounds up to a whole second of the date, which is all that the kernel's rule compares.
func pauseEnd(length time.Duration) time.Time {
	if length <= 0 {
		return time.Time{}
	}
	end := time.Now().Add(length)
	return end.Add(time.Second - time.Duration(end.Nanosecond()))
}

// Paused reports whether a pause lasts still, both by the date and by the time that has passed, as the kernel judges it.
func Paused(until, now time.Time) bool {
	return now.Before(until) && now.Round(0).Before(until.Round(0))
}

// PausedUntil returns the end of the pause that the kernel holds for an interface, or the zero time.
func PausedUntil(iface string) time.Time {
	return nft.TimerEnds((&record.Record{Iface: iface}).Table(), pauseTimer)
}

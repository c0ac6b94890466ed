package setup

import (
	"context"
	"errors"
	"fmt"
	"time"

	"pfshaper/internal/network/reach"
	"pfshaper/internal/network/record"
	"pfshaper/internal/setup/proof"
	"pfshaper/internal/status"
	"pfshaper/internal/units"
)

const (
	// firstSample holds about 75 frames of a stream at standby.
	firstSample   = 2400 * time.Millisecond
	longestSample = 4 * firstSample
	// pairingTime is ample for the daemons to hear each other, after which the rates have their values.
	pairingTime = 5 * time.Second
)

// connectTo puts a client's record in force, and returns the proof that it works. If it does not, the last is put back.
func (m *Machine) connectTo(ctx context.Context, r, last *record.Record, timeout time.Duration) (proof string, changed bool, err error) {
	if last != nil && !last.Client.SameServer(r.Client.Home) {
		m.sayGoodbye(ctx, last)
	}
	changed, err = m.attempt(ctx, func(c *change) (err error) {
		if err = c.apply(ctx, r, last); err == nil && !m.DryRun {
			proof, err = m.connect(ctx, r, timeout)
		}
		return err
	})
	return proof, changed, err
}

// connect waits for the server, and returns the proof that both directions are covered, and lead somewhere.
func (m *Machine) connect(ctx context.Context, r *record.Record, timeout time.Duration) (string, error) {
	// sessionLife is how old a handshake can be while the tunnel works.
	const sessionLife = 3 * time.Minute
	c := r.Client
	answered, seen := false, new(status.Report)
	m.await(ctx, timeout, func() bool {
		handshakes, _ := m.Handshakes(r.Iface) // a tunnel that is down has none
		answered = m.Now().Sub(handshakes[c.ServerKey]) < sessionLife
		if latest, err := m.Status(r.Iface); err == nil {
			seen = latest
		}
		// The daemon may try a better way after a first answer.
		return answered && seen.Connection != status.Connecting || refused(seen)
	})
	switch {
	case !answered:
		return "", whyNoAnswer(c, seen, timeout)
	case seen.Paused:
		return "The server answers. Nothing more was checked, since the kill switch is paused.", nil
	}
	cover, err := m.verify(ctx, r, timeout)
	if err != nil {
		return "", err
	}
	if len(c.Parts) > 0 {
		if err := m.announceBox(ctx, c, timeout); err != nil {
			return "", err
		}
	}
	use, err := m.tryOut(ctx, r, timeout)
	return cover + use, err
}

func refused(seen *status.Report) bool {
	return seen.Live != nil && seen.Network != nil && seen.Network.Cause == status.Refused
}

func whyNoAnswer(c *record.Client, seen *status.Report, timeout time.Duration) error {
	const remedy = "'sudo pfshaper invite NAME' on the server prints a new invitation"
	name := units.Quote(c.Name)
	switch {
	case refused(seen):
		return fmt.Errorf("the server %s is up, but does not take this key: the invitation has been used, or %s has been revoked or invited again; %s", c.Server, name, remedy)
	case seen.Connection == status.Portal:
		return errors.New("the server cannot be reached, since this network wants a login; log in, and run this again")
	}
	return fmt.Errorf("the server does not answer at %s within %s. Check that it is running, that UDP port %d reaches it "+
		"through every firewall and router, and that %s has not been revoked, nor its invitation used", c.Server, units.FormatTime(timeout), c.Port, name)
}

// verify judges the encrypted packets on the uplink, and describes them if both directions are covered.
// A rate may change at any time for a good reason, such as a hold, so it tries until one sample passes.
func (m *Machine) verify(ctx context.Context, r *record.Record, timeout time.Duration) (string, error) {
	c := r.Client
	paired := func() bool { return m.paired(r.Iface) }
	m.await(ctx, min(pairingTime, timeout), paired)
	for length, end := firstSample, m.Now().Add(timeout); ; {
		sample, err := m.Capture(ctx, r.Iface, c.Gateway(), length)
		if err != nil {
			return "", err
		}
		up, upErr := sample.Out.Judge(sample.Seconds)
		down, downErr := sample.In.Judge(sample.Seconds)
		late := !m.Now().Before(end)
		switch {
		case upErr == nil && downErr == nil && (sample.Answers > 0 || late):
			evidence := fmt.Sprintf("Both directions are covered. On the wire, idle and busy alike:\n"+
				"  up:   %.0f packets a second, all of %d bytes\n  down: %.0f packets a second, all of %d bytes", up.PerSecond, up.Size, down.PerSecond, down.Size)
			if sample.Answers == 0 {
				evidence += fmt.Sprintf("\nThe server answered no ping at %s, so check that traffic gets through its firewall.", c.Gateway())
			}
			if !paired() {
				evidence += "\nThe two daemons have not paired, so both stay at standby; 'sudo pfshaper status' says why."
			}
			return evidence, nil
		case late:
			return "", m.blame(r, upErr, downErr)
		case errors.Is(upErr, proof.ErrTooFew) || errors.Is(downErr, proof.ErrTooFew):
			length = min(2*length, longestSample)
		}
	}
}

// paired reports whether both ends know that they have paired, so that neither is still held at standby for it.
func (m *Machine) paired(iface string) bool {
	seen, err := m.Status(iface)
	if err != nil || len(seen.Peers) == 0 {
		return false
	}
	server := seen.Peers[0]
	serverWaits := server.LimitIn != nil && server.LimitIn.Reason == status.ByUnpaired
	return server.Paired && server.LimitedBy != status.ByUnpaired && !serverWaits
}

// blame names the end at fault. Each end changes its stream when the other's is missing, so both may look wrong.
func (m *Machine) blame(r *record.Record, upErr, downErr error) error {
	if err := m.checkShaping(r); err != nil {
		return err
	}
	if downErr != nil {
		return fmt.Errorf("what the server sends is not covered: %w. Run 'sudo pfshaper status' there", downErr)
	}
	return fmt.Errorf("what this machine sends is not covered: %w. 'sudo pfshaper doctor' may say why", upErr)
}

// tryOut checks what programs need of the server, and returns a line for each finding.
func (m *Machine) tryOut(ctx context.Context, r *record.Record, timeout time.Duration) (string, error) {
	result, err := m.Reach(ctx, r.Client.Gateway(), timeout)
	if err != nil {
		return "", err
	}
	text := ""
	for i, f := range []reach.Finding{result.Route, result.Name} {
		if !f.Works {
			return "", fmt.Errorf("the tunnel works, but %s; %s", f.Found, f.Remedy)
		}
		text += "\n" + []string{"Routing: ", "Names: "}[i] + f.Found
		if f.Remedy != "" {
			text += "; " + f.Remedy
		}
		text += "."
	}
	return text, nil
}

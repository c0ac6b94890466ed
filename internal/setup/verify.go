package setup

import (
	"context"
	"errors"
	"fmt"
	"time"

	"pfshaper/internal/network/reach"
	"pfshaper/internal/network/record"
	"pfshaper/internal/setup/proof"
)

const (
	// firstSample holds about 75 frames of a stream at standby.
	firstSample   = 2400 * time.Millisecond
	longestSample = 4 * firstSample
	// pairingTime is ample for the daemons to hear each other, after which the rates have their values.
	pairingTime = 5 * time.Second
)

// verify judges the encrypted packets on the uplink, and describes them if both directions are covered.
// A rate may change at any time for a good reason, such as a hold, so it tries until one sample passes.
func (m *Machine) verify(ctx context.Context, r *record.Record, timeout time.Duration) (string, error) {
	c := r.Client
	paired := func() bool {
		status, err := m.Status(r.Iface)
		return err == nil && len(status.Peers) > 0 && status.Peers[0].Paired
	}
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

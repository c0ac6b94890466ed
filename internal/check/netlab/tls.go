package netlab

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"strings"

	"pfshaper/internal/network/carrier"
)

// TLSPort is where a Tunnel's far end takes TLS.
const TLSPort = 443

// CarrierEnv returns the variables with which the daemons at a Tunnel's ends run a carrier to the far one's address.
func CarrierEnv(far string) (nearEnv, farEnv []string) {
	const variable = "PFSHAPER_TRIAL_CARRIER="
	identity := carrier.NewIdentity()
	return []string{fmt.Sprintf("%sdial %v %s", variable, At(far, TLSPort), carrier.Pin(identity))},
		[]string{fmt.Sprintf("%slisten %d %s %d", variable, TLSPort, identity, TunnelPort)}
}

var carrierAddress = regexp.MustCompile(`the carrier takes datagrams at ([0-9.]+:[0-9]+)`)

// UseTLS moves the tunnel into the carrier of its near daemon, and waits until the far end has followed.
func (t Tunnel) UseTLS(ctx context.Context, near *Daemon) error {
	var found []string
	err := Await(ctx, patience, func() error {
		if found = carrierAddress.FindStringSubmatch(near.Log()); found == nil {
			return fmt.Errorf("pfshaperd runs no carrier:\n%s", near.Log())
		}
		return nil
	})
	if err != nil {
		return err
	}
	// A datagram that is under way moves an end back, unless its port has changed since.
	port := TunnelPort
	return Await(ctx, patience, func() error {
		var err error
		if !t.Near.onLoopback() {
			port++
			err = errors.Join(t.Near.Set(fmt.Sprint("listen_port=", port)), t.Near.AddPeer(t.Far.PublicKey, netip.MustParseAddrPort(found[1])))
		}
		if err == nil && !(t.Far.onLoopback() && t.Near.onLoopback()) {
			err = fmt.Errorf("nothing has come through TLS:\n%s", near.Log())
		}
		return err
	})
}

func (w *WireGuard) onLoopback() bool {
	state, _ := w.device.IpcGet()
	return strings.Contains(state, "\nendpoint=127.")
}

// UseUDP undoes UseTLS, once the carrier has gone.
func (t Tunnel) UseUDP() error { return t.Near.AddPeer(t.Far.PublicKey, At(Far4, TunnelPort)) }

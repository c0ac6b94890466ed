package daemon

// This file tells the shaper of the peers that come by a fallback. WireGuard has those in TLS at an endpoint on loopback.

import (
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"slices"
	"strings"

	"pfshaper/internal/linux/host"
	"pfshaper/internal/network"
	"pfshaper/internal/network/carrier"
	"pfshaper/internal/network/invitation"
	"pfshaper/internal/status"
)

// carriage is the carrier, and what it carried when the device was last looked at.
type carriage struct {
	carrier carrier.Carrier // nil if there is none
	// byKey has the peers on loopback. Of one that has no connection now, only Endpoint is set.
	byKey map[string]carrier.Connection
	// alsoFrom is the port that the firewall gives some peers' ciphertext in place of WireGuard's own, or 0.
	alsoFrom uint16
	trial    carrier.Carrier // see startTrialCarrier
}

// follow gives a device's carried peers their true endpoints.
func (c *carriage) follow(view *network.View, device *host.Device) {
	c.carrier, c.byKey, c.alsoFrom = view.Carrier, map[string]carrier.Connection{}, 0
	if slices.Contains(view.Fallbacks, status.ByFallback) {
		c.alsoFrom = invitation.FallbackPort
	}
	if c.trial != nil {
		c.carrier = c.trial
	}
	if c.carrier == nil {
		return
	}
	connections := map[netip.AddrPort]carrier.Connection{}
	for _, conn := range c.carrier.Connections() {
		connections[conn.Endpoint] = conn
	}
	peers := slices.Clone(device.Facts.Peers)
	for i, p := range peers {
		endpoint := netip.AddrPortFrom(p.Endpoint.Addr().Unmap(), p.Endpoint.Port())
		if !endpoint.Addr().IsLoopback() {
			continue
		}
		conn := connections[endpoint]
		conn.Endpoint = endpoint
		c.byKey[p.PublicKey], peers[i].Endpoint = conn, conn.Remote
		device.Facts.InTLS = device.Facts.InTLS || conn.Remote.IsValid()
	}
	device.Facts.Peers = peers
}

// inTLS reports whether a connection carries the peer now.
func (p *peer) inTLS() bool { return p.carried.Remote.IsValid() }

// startTrialCarrier runs a carrier with no set-up, for 'pfshaper selftest --tls'. It lasts as long as the process.
// PFSHAPER_TRIAL_CARRIER is "listen PORT IDENTITY WIREGUARD_PORT" or "dial ADDRESS:PORT PIN".
func (c *carriage) startTrialCarrier(log *slog.Logger) error {
	const variable = "PFSHAPER_TRIAL_CARRIER"
	order := os.Getenv(variable)
	var port, wireGuardPort uint16
	var address, secret string
	var err error
	switch {
	case order == "":
		return nil
	case strings.HasPrefix(order, "listen"):
		if _, err = fmt.Sscanf(order, "listen %d %s %d", &port, &secret, &wireGuardPort); err == nil {
			c.trial, err = carrier.Listen(port, secret, wireGuardPort)
		}
	default:
		if _, err = fmt.Sscanf(order, "dial %s %s", &address, &secret); err == nil {
			c.trial, err = dialForTrial(address, secret, log)
		}
	}
	if err != nil {
		return fmt.Errorf("%s: %w", variable, err)
	}
	return nil
}

func dialForTrial(address, pin string, log *slog.Logger) (*carrier.Client, error) {
	server, err := netip.ParseAddrPort(address)
	if err != nil {
		return nil, err
	}
	client, err := carrier.Dial(server, pin, 0)
	if err == nil {
		log.Info("the carrier takes datagrams at " + client.Local().String())
	}
	return client, err
}

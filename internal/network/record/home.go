package record

import (
	"cmp"
	"net/netip"
	"slices"

	"pfshaper/internal/network/invitation"
)

// MostHomes bounds the servers of one client, since a search tries each in turn.
const MostHomes = 8

// A Home is a server that a client has joined.
type Home struct {
	invitation.Invitation
	Endpoint netip.Addr `json:"endpoint"` // where the server was when this machine joined
	// OwnKey is the private key that this machine has made, for an invitation that works once.
	// The invitation's key is used until the server has taken this one, and is then forgotten.
	OwnKey       string `json:"own_key,omitempty"`
	PresharedKey string `json:"preshared_key,omitempty"` // from an edit to a set-up of version 1
}

// Key returns the private key with which the machine connects.
func (h Home) Key() string { return cmp.Or(h.PrivateKey, h.OwnKey) }

// Enrolling reports whether the server has yet to take the machine's own key.
func (h Home) Enrolling() bool { return h.OwnKey != "" && h.PrivateKey != "" }

// Enrolled returns the home as it is once the server has taken that key.
func (h Home) Enrolled() Home {
	h.PrivateKey = ""
	return h
}

// Gateway returns the server's IPv4 address in the tunnel.
func (h Home) Gateway() netip.Addr { return invitation.Gateway(h.Addresses[0]) }

// SameServer reports whether two homes are one server, even if that has moved or been set up anew.
func (h Home) SameServer(other Home) bool {
	return h.ServerKey == other.ServerKey || h.Server == other.Server && h.Port == other.Port
}

// Homes returns all of a client's servers, the one that it uses first.
func (c *Client) Homes() []Home { return append([]Home{c.Home}, c.Spares...) }

// MoveTo makes a server the one that the client uses. The others become spares.
func (c *Client) MoveTo(h Home) {
	c.Home, c.Spares = h, slices.DeleteFunc(c.Homes(), func(old Home) bool { return old.ServerKey == "" || h.SameServer(old) })
}

// Package invitation reads and writes the file that a server hands to a machine that may join it.
//
// An invitation is untrusted. Every field is a number, a key, an address or checked text, so nothing
// in it can become a command or a further line of a configuration file.
package invitation

import (
	"bytes"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2"
	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"pfshaper/internal/units"
)

const (
	version     = 2
	maxFileSize = 16 << 10
	maxName     = 64 // characters

	// MaxSSHPorts bounds the ports that an invitation can exempt from the tunnel.
	MaxSSHPorts = 8
	// FallbackPort is the one that strict networks still let out, since the web uses it.
	FallbackPort = 443
)

// An Invitation says how to reach a server, and who the joining machine is there.
// The checksum covers its JSON form, so a new field needs a new version, and must be left out while it is zero.
type Invitation struct {
	Name       string   `toml:"name" json:"name"`
	Server     string   `toml:"server" json:"server"` // a host name or an address
	Port       uint16   `toml:"port" json:"port"`
	SSHPorts   []uint16 `toml:"ssh_ports" json:"ssh_ports,omitempty"`
	ServerKey  string   `toml:"server_key" json:"server_key"`
	PublicKey  string   `toml:"public_key" json:"public_key"`
	PrivateKey string   `toml:"private_key,omitempty" json:"private_key"` // empty if the machine made its own
	// Addresses are the machine's own in the tunnel: IPv4, and then IPv6 if the server has that.
	// The server is the first host of each subnet.
	Addresses  []netip.Prefix `toml:"addresses" json:"addresses,omitempty"`
	MaxUpBPS   int64          `toml:"max_up_bps" json:"max_up_bps"`
	MaxDownBPS int64          `toml:"max_down_bps" json:"max_down_bps"`
	// Lapses is set if the invitation works once, and until then. Its key only lets a machine hand in one of its own.
	Lapses time.Time `toml:"lapses,omitzero" json:"lapses,omitzero"`
	Fallbacks
}

// Fallbacks are the ways in that a server has on FallbackPort.
type Fallbacks struct {
	UDP    bool   `toml:"fallback_udp,omitempty" json:"fallback_udp,omitempty"`
	TLSPin string `toml:"tls_pin,omitempty" json:"tls_pin,omitempty"` // of its certificate, if it takes TLS
}

// Check refuses a pin that is not a SHA-256 in base64.
func (f Fallbacks) Check() error {
	sum, err := base64.StdEncoding.DecodeString(f.TLSPin)
	if f.TLSPin != "" && (err != nil || len(sum) != sha256.Size) {
		return errors.New("the pin of the server's certificate is damaged")
	}
	return nil
}

// WorksOnce reports whether the first machine to join makes the invitation void.
func (v Invitation) WorksOnce() bool { return !v.Lapses.IsZero() }

// file is an invitation as it is stored.
type file struct {
	Version int `toml:"version"`
	Invitation
	Checksum string `toml:"checksum"`
}

// checksum catches accidents and careless edits. It is no signature: anyone can make an invitation.
// It covers the values and not the bytes, so line endings and the encoding make no difference.
func (v Invitation) checksum() string {
	values, _ := json.Marshal(v) // every field has a JSON form
	sum := sha256.Sum256(values)
	return fmt.Sprintf("%x", sum[:8])
}

// Write writes the invitation's file.
func (v Invitation) Write(w io.Writer) error {
	body, err := toml.Marshal(file{version, v, v.checksum()})
	if err != nil {
		return err
	}
	head := "# An invitation to a pfshaper server. Use it with: sudo pfshaper join FILE\n"
	if v.WorksOnce() {
		head += "# It works once: the first machine that has this file can join.\n"
	}
	_, err = io.WriteString(w, head+string(body))
	return err
}

// Read reads and checks an invitation. Its errors never quote a key.
func Read(r io.Reader) (Invitation, error) {
	const remedy = "ask for it again: 'sudo pfshaper invite NAME' on the server prints a new one"
	text, err := io.ReadAll(io.LimitReader(units.DecodeText(r), maxFileSize+1))
	switch {
	case err != nil:
		return Invitation{}, err
	case len(text) > maxFileSize:
		return Invitation{}, fmt.Errorf("this is too large for an invitation, which has under %d KiB", maxFileSize>>10)
	case len(bytes.TrimSpace(text)) == 0:
		return Invitation{}, errors.New("the invitation is empty; " + remedy)
	}
	var head struct{ Version int }
	if toml.Unmarshal(text, &head) == nil && head.Version > version {
		return Invitation{}, fmt.Errorf("the invitation has version %d, and this pfshaper reads version %d; upgrade pfshaper here", head.Version, version)
	}
	var f file
	err = toml.NewDecoder(bytes.NewReader(text)).DisallowUnknownFields().Decode(&f)
	if bad, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, _ := bad.Position()
		return Invitation{}, fmt.Errorf("line %d does not belong in an invitation, so the file was cut or edited, or is something else; %s", line, remedy)
	}
	switch {
	case err == nil && f.Checksum == "":
		return Invitation{}, errors.New("the invitation was cut short: its last line, the checksum, is missing; " + remedy)
	case err != nil || f.Version < 1 || f.Checksum != f.checksum():
		return Invitation{}, errors.New("the invitation was edited or damaged, and no longer fits its checksum; " + remedy)
	}
	if err := f.check(); err != nil {
		return Invitation{}, fmt.Errorf("the invitation cannot be used: %w", err)
	}
	return f.Invitation, nil
}

func (v Invitation) check() error {
	if err := errors.Join(CheckName(v.Name), CheckServer(v.Server), v.Fallbacks.Check()); err != nil {
		return err
	}
	switch {
	case v.Port == 0 || slices.Contains(v.SSHPorts, 0) || len(v.SSHPorts) > MaxSSHPorts:
		return fmt.Errorf("its ports must be from 1 to 65535, with at most %d for SSH", MaxSSHPorts)
	case !isKey(v.ServerKey) || !isKey(v.PublicKey) || v.ServerKey == v.PublicKey:
		return errors.New("it needs two different WireGuard public keys")
	case v.PrivateKey != "" && !v.Fits(v.PrivateKey):
		return errors.New("its private key does not belong to its public key")
	case v.WorksOnce() && v.PrivateKey == "":
		return errors.New("it is to work once, but has no private key")
	case min(v.MaxUpBPS, v.MaxDownBPS) < 1:
		return errors.New("its rates must be above zero")
	case len(v.Addresses) == 0 || len(v.Addresses) > 2:
		return errors.New("it needs an IPv4 address, and may have one IPv6 address")
	}
	for i, a := range v.Addresses {
		if err := CheckSubnet(a.Masked()); err != nil {
			return err
		}
		if a.Addr().Is4() != (i == 0) || !Gateway(a).Less(a.Addr()) {
			return fmt.Errorf("%s cannot be this machine's address in the tunnel", a)
		}
	}
	return nil
}

// isKey accepts only the one spelling of a key, since base64 decoding alone would let line breaks through.
func isKey(text string) bool {
	key, err := wgtypes.ParseKey(text)
	return err == nil && key.String() == text
}

// Fits reports whether a private key is the one that the invitation was made for.
func (v Invitation) Fits(privateKey string) bool {
	key, _ := wgtypes.ParseKey(privateKey)
	return isKey(privateKey) && key.PublicKey().String() == v.PublicKey
}

// Gateway returns the server's address in a subnet of the tunnel.
func Gateway(subnet netip.Prefix) netip.Addr { return subnet.Masked().Addr().Next() }

// CheckName accepts any short line of visible text.
func CheckName(name string) error {
	// Some scripts and emoji need the two zero-width joiners.
	hidden := func(r rune) bool { return !unicode.IsGraphic(r) && !unicode.Is(unicode.Join_Control, r) }
	if strings.TrimSpace(name) == "" || !utf8.ValidString(name) || utf8.RuneCountInString(name) > maxName || strings.ContainsFunc(name, hidden) {
		return fmt.Errorf("%s cannot be a name; use 1 to %d visible characters, as in \"laptop\"", units.Quote(name), maxName)
	}
	return nil
}

// The last label starts with a letter, so that a mistyped address does not pass for a name.
var hostName = regexp.MustCompile(`^([A-Za-z0-9_][A-Za-z0-9_-]{0,62}\.)*[A-Za-z][A-Za-z0-9_-]{0,62}\.?$`)

// CheckServer accepts a host name, or an address that another machine could reach.
func CheckServer(server string) error {
	a, err := netip.ParseAddr(server)
	if err == nil && Reachable(a) || err != nil && len(server) <= 253 && hostName.MatchString(server) && !strings.EqualFold(server, "localhost") {
		return nil
	}
	return fmt.Errorf("%s is no host name or address by which another machine can reach the server; write it like vpn.example.org or 203.0.113.7", units.Quote(server))
}

// Reachable reports whether an address can be a server's.
func Reachable(a netip.Addr) bool { return a.IsGlobalUnicast() && a.Zone() == "" && !a.Is4In6() }

// CheckSubnet accepts a private subnet of moderate size, so that a tunnel cannot claim other people's addresses.
func CheckSubnet(p netip.Prefix) error {
	a := p.Addr()
	if a.IsPrivate() && (a.Is4() && p.Bits() >= 16 && p.Bits() <= 30 || a.Is6() && !a.Is4In6() && p.Bits() == 64) {
		return nil
	}
	return fmt.Errorf("%s cannot be a tunnel's subnet; use a private one from /16 to /30, like 10.137.72.0/22", p)
}

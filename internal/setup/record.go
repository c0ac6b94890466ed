package setup

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"slices"
	"strings"

	"pfshaper/internal/setup/invitation"
	"pfshaper/policy"
)

const (
	recordDir     = "/var/lib/pfshaper/setup"
	recordVersion = 1
)

// A record is one machine's set-up, as a server or as a client. It holds private keys, so only root may read it.
type record struct {
	Version   int    `json:"version"`
	Iface     string `json:"iface"`
	Namespace string `json:"namespace,omitempty"`
	Units     bool   `json:"units"` // systemd runs the parts

	Server *server `json:"server,omitempty"`
	Client *client `json:"client,omitempty"`

	// Written holds each file as we last wanted it. Whatever differs on the disk is the administrator's edit.
	Written map[string]string `json:"written"`
	// Dirs are the directories that we made.
	Dirs []string `json:"dirs,omitempty"`
}

type server struct {
	Address    string         `json:"address"`
	Port       uint16         `json:"port"`
	PrivateKey string         `json:"private_key"`
	Subnets    []netip.Prefix `json:"subnets"` // IPv4, and then IPv6 if the machine has that
	RateBPS    float64        `json:"rate_bps"`
	RateInBPS  float64        `json:"rate_in_bps"`
	Resolvers  []netip.Addr   `json:"resolvers,omitempty"` // at most one of each family

	// Sysctls are the kernel's settings that forwarding needs, in the order in which to set them.
	Sysctls []sysctl `json:"sysctls"`
	// Devices were there before the set-up. Where we turned forwarding on, they still do not forward.
	Devices []string `json:"devices,omitempty"`
	// Bridges were there too, and lead to containers or guests.
	Bridges []string `json:"bridges,omitempty"`

	Members  []member `json:"members,omitempty"`
	LastHost int      `json:"last_host,omitempty"` // the host number that was given out last
}

type sysctl struct {
	Name  string `json:"name"`
	Value string `json:"value"`
	Was   string `json:"was"`
}

// A member is a machine that has been invited.
type member struct {
	Name       string `json:"name"`
	PublicKey  string `json:"public_key"`
	PrivateKey string `json:"private_key,omitempty"` // kept so that the same invitation can be printed again
	Host       int    `json:"host"`                  // its number in each subnet
}

type client struct {
	invitation.Invitation
	Endpoint netip.Addr `json:"endpoint"` // where the server last answered
	IPv6     bool       `json:"ipv6"`     // this machine can have an IPv6 address

	Cover   policy.Cover `json:"cover"`
	UpBPS   float64      `json:"up_bps"`
	DownBPS float64      `json:"down_bps"`
	DataCap string       `json:"data_cap,omitempty"`

	Sysctls     []sysctl `json:"sysctls"`                 // those that wg-quick sets, and does not put back
	OwnSSHPorts []uint16 `json:"own_ssh_ports,omitempty"` // by which this machine is administered
	Bridges     []string `json:"bridges,omitempty"`       // patterns for the devices of containers and guests
}

func (r *record) path() string          { return recordDir + "/" + r.Iface + ".json" }
func (r *record) wireGuardPath() string { return "/etc/wireguard/" + r.Iface + ".conf" }
func (r *record) shaperPath() string    { return "/etc/pfshaper/" + r.Iface + ".toml" }
func (r *record) firewallPath() string  { return "/etc/pfshaper/" + r.Iface + ".nft" }
func (r *record) paths() []string {
	return []string{r.firewallPath(), r.shaperPath(), r.wireGuardPath()}
}

// runFile names a file that lasts until the next boot.
func (r *record) runFile(kind string) string { return runDir + "/" + r.Iface + "." + kind }

// table has an underscore, since the daemon takes every table named pfshaper-* for its own.
func (r *record) table() string { return "pfshaper_" + r.Iface }

func (r *record) encode() string {
	text, _ := json.MarshalIndent(r, "", "  ") // every field has a JSON form
	return string(text) + "\n"
}

func (r *record) clone() *record {
	twin := new(record)
	_ = json.Unmarshal([]byte(r.encode()), twin) // it has just been encoded
	return twin
}

func (m *Machine) readRecord(iface string) (*record, error) {
	r := &record{Iface: iface}
	path := r.path()
	text, err := os.ReadFile(m.path(path))
	if err != nil {
		return nil, err
	}
	err = json.Unmarshal(text, r)
	switch {
	case r.Version > recordVersion:
		return nil, fmt.Errorf("a newer pfshaper wrote %s; upgrade this one", path)
	case err != nil || r.Iface != iface || r.Written == nil || (r.Server == nil) == (r.Client == nil),
		r.Server != nil && len(r.Server.Subnets) == 0, r.Client != nil && len(r.Client.Addresses) == 0:
		return nil, fmt.Errorf("%s is damaged; restore it from a backup, or remove the set-up by hand as setup.md in the manual describes", path)
	}
	return r, nil
}

// find returns this network namespace's record, or nil. Namespaces that share their files each have their own.
func (m *Machine) find() (*record, error) {
	entries, err := os.ReadDir(m.path(recordDir))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	for _, entry := range entries {
		if iface, ok := strings.CutSuffix(entry.Name(), ".json"); ok {
			if r, err := m.readRecord(iface); err != nil || r.Namespace == m.Namespace() {
				return r, err
			}
		}
	}
	return nil, nil
}

// withRecord calls a command under the lock, with the present record or nil.
func (m *Machine) withRecord(ctx context.Context, command func(*record) error) error {
	unlock, err := m.lock(ctx)
	if err != nil {
		return err
	}
	defer unlock()
	r, err := m.find()
	if err != nil {
		return err
	}
	return command(r)
}

// newRecord takes the first name of cover0, cover1 and so on that no device and no file has.
func (m *Machine) newRecord(network Network) *record {
	for n := 0; ; n++ {
		r := &record{Version: recordVersion, Iface: fmt.Sprint("cover", n), Namespace: m.Namespace(), Written: map[string]string{}}
		files := append(r.paths(), r.path(), "/var/run/wireguard/"+r.Iface+".sock")
		if !slices.Contains(network.Devices, r.Iface) && !slices.ContainsFunc(files, m.exists) && !m.hasTable(r) {
			r.Units = m.hasUnits()
			return r
		}
	}
}

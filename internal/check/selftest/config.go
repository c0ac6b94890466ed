package selftest

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"os"

	"github.com/pelletier/go-toml/v2"

	"pfshaper/internal/units"
	"pfshaper/policy"
)

// catchAllPort leads to the flow that takes everything else. The flows with selectors get the ports above it.
const catchAllPort = 10000

var selectors = []string{"src", "dst", "proto", "src_port", "dst_port", "mark", "uid", "cgroup", "in_iface", "peer"}

// A Config is a user's configuration, fitted to the test's network. The zero value is the daemon's defaults.
//
// The user's selectors name addresses, users and peers that do not exist there. So each flow's
// selectors become one UDP port, while all that decides the schedule stays as it is.
type Config struct {
	path, text string
	hasRate    bool
	forTunnel  bool
	paired     bool
	fixedRate  bool              // it says follow = false
	ports      map[string]uint16 // of the flows with selectors
}

// LoadConfig checks a user's file and fits it.
func LoadConfig(path string) (Config, error) {
	f, err := os.Open(path)
	if err != nil {
		return Config{}, fmt.Errorf("read the configuration: %w", err)
	}
	defer f.Close()
	// It is read once, since it may be a pipe. Parse refuses a far smaller file than this.
	text, err := io.ReadAll(io.LimitReader(units.DecodeText(f), 16<<20))
	if err != nil {
		return Config{}, fmt.Errorf("read the configuration: %w", err)
	}
	if _, err := policy.Parse(path, text); err != nil {
		return Config{}, err
	}
	var file map[string]any
	if err := toml.Unmarshal(text, &file); err != nil {
		return Config{}, fmt.Errorf("%s: %w", units.Text(path), err)
	}
	c := Config{path: path, hasRate: file["rate"] != nil || file["budget"] != nil, ports: map[string]uint16{}}
	c.paired, c.fixedRate = file["pair"] != nil && file["pair"] != false, file["follow"] == false
	c.forTunnel = c.paired || file["pack"] == true || file["peers"] != nil
	delete(file, "data_cap") // the test's traffic is not spent on the user's plan
	dropDummyAddresses(file)
	flows, _ := file["flow"].([]any)
	for i, entry := range flows {
		flow, _ := entry.(map[string]any)
		name, _ := flow["name"].(string)
		dropDummyAddresses(flow)
		keys := len(flow)
		for _, key := range selectors {
			delete(flow, key)
		}
		if len(flow) < keys {
			c.ports[name] = uint16(catchAllPort + 1 + i)
			flow["proto"], flow["dst_port"] = "udp", c.ports[name]
		}
	}
	adapted, err := toml.Marshal(file)
	c.text = string(adapted)
	return c, err
}

// with returns the text with some top-level settings replaced.
func (c Config) with(settings map[string]any) (string, error) {
	file := map[string]any{}
	if err := toml.Unmarshal([]byte(c.text), &file); err != nil {
		return "", err
	}
	maps.Copy(file, settings)
	text, err := toml.Marshal(file)
	return string(text), err
}

func dropDummyAddresses(table map[string]any) {
	delete(table, "dummy_src")
	delete(table, "dummy_dst")
}

func (c Config) name() string { return cmp.Or(units.Text(c.path), "the default configuration") }

// port returns the port that leads into a flow.
func (c Config) port(flow string) uint16 { return cmp.Or(c.ports[flow], catchAllPort) }

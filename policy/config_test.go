package policy

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf16"
)

const threeFlows = `rate = "12.112mbit" | +calls | proto = "udp" | dst_port = [5060, "16384-32767"] | max_delay = "8ms"
	+backup | dst = ["10.0.0.0/8", "fd00::/8"] | mode = "open" | +web | weight = 2`

var sample = expand(strings.ReplaceAll(threeFlows, "\n", "|"))

func TestFilesAsPeopleSaveThem(t *testing.T) {
	wide := func(order binary.AppendByteOrder, s string) string {
		var b []byte
		for _, word := range utf16.Encode([]rune(s)) {
			b = order.AppendUint16(b, word)
		}
		return string(b)
	}
	want := mustPlan(t, sample, Facts{})
	for name, text := range map[string]string{
		"mark and CRLF": "\ufeff" + strings.ReplaceAll(sample, "\n", "\r\n"),
		"CR":            strings.ReplaceAll(sample, "\n", "\r"),
		"UTF-16LE":      wide(binary.LittleEndian, "\ufeff"+sample),
		"UTF-16BE":      wide(binary.BigEndian, "\ufeff"+sample),
		"spellings": strings.NewReplacer("udp", "UDP", "open", " Open", "8ms", "0.008 s", "12.112mbit", "1.514 MB/s", "5060", `"05060"`,
			"10.0.0.0/8", "10.1.2.3/8", "= 2", "= 2.0", "16384-", "16_384 – ").Replace(sample),
		"inline": `rate = "12112kbit"
			flow = [{name = "calls", proto = 17, dst_port = [0x13c4, "16384-32767"], max_delay = "8ms"},
			{name = "backup", dst = "10.0.0.0/8, FD00::/8", mode = "open"}, {name = "web", weight = 2}]`,
	} {
		c, err := Parse("test.toml", []byte(text))
		if err != nil {
			t.Fatalf("%s: %v", name, err)
		}
		if got, err := c.Plan(Facts{}); !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %v\nwant %+v", name, got, err, want)
		}
	}
}

func TestSelectors(t *testing.T) {
	facts := Facts{Users: map[string]uint32{"www-data": 33}}
	const text = `+a | src = ["192.0.2.1", "::ffff:198.51.100.0/120"] | proto = ["TCP", 132, "6"] | src_port = "1-1023"
		mark = [0x10, "0x20-0x2f"] | uid = [0, "1000-1999", "www-data"] | cgroup = ["/sys/fs/cgroup/user.slice/", "system.slice//a.service"]`
	want := Match{
		Src: prefixes("192.0.2.1/32 198.51.100.0/24"), Proto: []uint8{6, 132}, SrcPort: []Range{{First: 1, Last: 1023}},
		Mark:   []Range{{First: 16, Last: 16}, {First: 32, Last: 47}},
		UID:    []Range{{First: 0, Last: 0}, {First: 1000, Last: 1999}, {First: 33, Last: 33}},
		Cgroup: []string{"/user.slice", "/system.slice/a.service"},
	}
	if got := mustPlan(t, text, facts).Flows[0].Match; !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v\nwant %+v", got, want)
	}
	c, _ := Parse("", []byte(expand(text+"|+b|uid = ['tor', 'www-data']")))
	if got := c.Users(); !slices.Equal(got, []string{"tor", "www-data"}) {
		t.Errorf("Users() = %q", got)
	}
}

func TestErrorsNameThePlaceAndTheWayOut(t *testing.T) {
	for text, want := range map[string][]string{
		`|rte = "1mbit"`:                       {"line 2", `did you mean "rate"`},
		`rate = 20`:                            {"line 1", "no unit", "20mbit"},
		`||rate = 20mbit`:                      {"line 3", "quotation marks"},
		`rate = “20mbit”`:                      {"line 1", "curly"},
		"|rate\u00a0= '1M'":                    {"line 2", "non-breaking"},
		"|# caf\xe9":                           {"line 2", "UTF-8"},
		`rate = "1M" | rate = "2M"`:            {"line 2", "twice", "line 1"},
		`rate = "1M" | budget = "9GB/day"`:     {"line 2", "remove one"},
		`rate = ["1M"]`:                        {"one value"},
		`+a | pack = true`:                     {"line 3", `flow "a"`, "move it above"},
		`+a | rate = "1M"`:                     {"max_rate"},
		`dst_port = 53`:                        {"under a [[flow]]"},
		`[flow] | name = "a"`:                  {"double brackets"},
		`[[flows]]`:                            {`did you mean "flow"`},
		`[[peers]]`:                            {"[peers]"},
		`+a | [flow.b]`:                        {"line 3", "[[flow]]"},
		`[[flow]] | mode = "open"`:             {"line 1", "no name"},
		`+a | proto = 6 | +a`:                  {"line 4", "duplicate", "line 1"},
		`+a | mode = "blocked"`:                {"bypass"},
		`+a | dst_port = [|1,|70000]`:          {"line 5", "65535"},
		`+a | dst_port = "9-1"`:                {`"1-9"`},
		`+a | dst_port = []`:                   {"never match"},
		`+a | dst = "example.org"`:             {"not looked up"},
		`+a | weight = nan`:                    {"weight"},
		`+a | weight = 0`:                      {"weight"},
		`+a | burst = 0`:                       {"burst"},
		`+a | max_delay = "0ms"`:               {"out of range"},
		`+a | uid = "nobody-here"`:             {"no user", "nobody-here"},
		`+a | cgroup = "/a/../.."`:             {"cgroup root"},
		`+a | src = "::1" | dst = "192.0.2.1"`: {"never match", "family"},
		`+a | proto = "icmp" | dst_port = 1`:   {"never match", "ports"},
		`+a | in_iface = "lan" | uid = 0`:      {"never match", "forwarded"},
		`+a | +b | proto = 6`:                  {`flow "b"`, "never match", `"a" (line 1)`},
		`+a | link_rate = "30mbit"`:            {"above the rate"},
		`+a | peer = KEY0`:                     {"not a WireGuard device"},
		`pack = true`:                          {"layer-3"},
		`metrics = "9477"`:                     {"127.0.0.1:9477"},
		`rescue_ports = "1-100"`:               {"at most 64"},
		`dummy_dst = "224.0.0.1"`:              {"one host"},
		`"\u001b[2J" = 1`:                      {`\x1b[2J`},
	} {
		_, err := tryPlan(text, ethernet)
		wantText(t, text, err, append(want, "test.toml")...)
	}
}

func TestKeysNeverShow(t *testing.T) {
	for n := range 50 {
		k := key(n)
		for _, form := range []string{"+a|peer = '%s'", "+a|peer = %s", "+a|peer = '%s", "+a|peer = '%.30s'", "+a|peer = 'x %s'", "+a|dst = '%s'",
			"+%s", "%s", "%s 1", "'%s' = 1", "[peers.'%s']", "rate = '%s'", "+a|uid = '%s'", "+a|host = '%s'", "+a|mode = '%.43s'", "+a|mark = 1%s"} {
			plan, err := tryPlan("budget = '999GB/day'|"+fmt.Sprintf(form, k), gateway(1))
			said := fmt.Sprint(err)
			if err == nil {
				said = fmt.Sprint(plan.Warnings, outline(plan))
			}
			for i := range len(k) - 8 {
				if strings.Contains(said, k[i:i+8]) {
					t.Fatalf("%s shows the key: %s", form, said)
				}
			}
		}
	}
}

func TestLoad(t *testing.T) {
	path := filepath.Join(t.TempDir(), "big.toml")
	if _, err := Load(path); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a missing file gives %v", err)
	}
	for size, tooLarge := range map[int]bool{1 << 20: false, 1<<20 + 1: true} {
		if err := os.WriteFile(path, []byte(strings.Repeat("#", size)), 0o600); err != nil {
			t.Fatal(err)
		}
		if _, err := Load(path); strings.Contains(fmt.Sprint(err), "1 MiB") != tooLarge || (err != nil) != tooLarge {
			t.Errorf("%d bytes: %v", size, err)
		}
	}
	for _, text := range []string{"a = " + strings.Repeat("[", 1e6), "a = " + strings.Repeat("[", 5e5) + strings.Repeat("]", 5e5), strings.Repeat("a.", 5e5) + "a = 1"} {
		if _, err := Parse("", []byte(text)); err == nil || len(err.Error()) > 500 {
			t.Errorf("%.10s...: %.600v", text, err)
		}
	}
}

func TestOverrides(t *testing.T) {
	c, _ := Parse("", []byte(expand(`budget = "100GB/day" | max_delay = "30ms" | +own | proto = 6 | max_delay = "40ms" | link_rate = "8mbit"`)))
	over, err := c.With(Overrides{Rate: "5mbit", MaxDelay: "50ms", Lockdown: true})
	if err != nil {
		t.Fatal(err)
	}
	p, _ := over.Plan(ethernet)
	if p.RateBPS != 5e6 || p.BudgetPerDay != 0 || !p.Lockdown || p.RescuePorts != nil || p.Flows[0].Psi != 1 ||
		p.Flows[0].MaxDelay != 40*time.Millisecond || p.Flows[1].MaxDelay != 50*time.Millisecond {
		t.Errorf("with overrides: %+v", p)
	}
	if p, _ = c.Plan(ethernet); p.BudgetPerDay != 100e9 || p.Flows[1].MaxDelay != 30*time.Millisecond || !slices.Equal(p.RescuePorts, []uint16{22}) {
		t.Errorf("the original changed: %+v", p)
	}
	_, err = c.With(Overrides{Rate: "5"})
	wantText(t, "rate", err, "--rate")
	_, err = c.With(Overrides{MaxDelay: "5"})
	wantText(t, "delay", err, "--max-delay")
	for text, want := range map[string][]uint16{"lockdown = true | rescue_ports = [2222, 22, 22]": {22, 2222}, "rescue_ports = []": nil} {
		if got := mustPlan(t, text, ethernet).RescuePorts; !slices.Equal(got, want) {
			t.Errorf("%s: rescue ports %v", text, got)
		}
	}
}

func FuzzPlan(f *testing.F) {
	f.Add(sample)
	f.Add(expand(`budget = "90GB/day" | pack = true | frame_size = 300 | [peers] | max_rate = "1M" | +a | peer = [KEY0, KEY1] | burst = 2 | +b | dst = "::/0"`))
	f.Add(expand(`rate = "9M" | dummy_dst = "10.0.0.2" | +a | host = "x" | link_rate = "5M" | +b | host = "y" | uid = 1 | +c | mode = "bypass" | cgroup = "/a"`))
	wg := wireguard("10.0.0.1/24 fd00::1/64", "10.0.0.2/32 fd00::2/128", "0.0.0.0/0", "::/0")
	tun := Facts{Iface: "tun0", Link: Tunnel, MTU: 1280, Host: "y"}
	wg.Host = "x"
	f.Fuzz(func(t *testing.T, text string) {
		c, err := Parse("fuzz.toml", []byte(text))
		if err != nil {
			if s := err.Error(); !strings.HasPrefix(s, "fuzz.toml") || strings.ContainsAny(s, "\x1b\n\r") {
				t.Fatalf("error %q", s)
			}
			return
		}
		for _, facts := range []Facts{{}, ethernet, tun, wg} {
			if plan, err := c.Plan(facts); err == nil {
				if err := sound(plan); err != nil {
					t.Fatalf("on %q: %v", facts.Link, err)
				}
			}
		}
	})
}

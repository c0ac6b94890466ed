package record

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"pfshaper/policy"
)

// released returns the files of 6c5902b in their places, after some edits. Each is a file's ending, a text and its replacement.
func released(t *testing.T, role string, edits ...[3]string) Store {
	s, r := Store{Root: t.TempDir()}, &Record{Iface: "cover0"}
	for _, path := range []string{Path(r.Iface), r.WireGuardPath(), r.FirewallPath(), "/etc/pfshaper/cover0.toml"} {
		data, err := os.ReadFile(filepath.Join("testdata/6c5902b", role, filepath.Base(path)))
		text := string(data)
		for _, edit := range edits {
			if strings.HasSuffix(path, edit[0]) && !strings.Contains(text, edit[1]) {
				t.Fatalf("%s has no %q", path, edit[1])
			} else if strings.HasSuffix(path, edit[0]) {
				text = strings.Replace(text, edit[1], edit[2], 1)
			}
		}
		if err != nil || os.MkdirAll(filepath.Dir(s.Root+path), 0o700) != nil || os.WriteFile(s.Root+path, []byte(text), 0o600) != nil {
			t.Fatal("cannot copy ", path)
		}
	}
	return s
}

func read(t *testing.T, s Store) *Record {
	t.Helper()
	r, err := s.Read("cover0")
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func keyOf(private string) string {
	key, _ := wgtypes.ParseKey(private)
	return key.PublicKey().String()
}

func TestTheRecordsOf6c5902bOpenWhole(t *testing.T) {
	server, client := read(t, released(t, "server")), read(t, released(t, "client"))
	s, c := server.Server, client.Client
	if c.ServerKey != s.PublicKey() || keyOf(c.PrivateKey) != s.Members[0].PublicKey || s.Members[0].Name != "laptop" || s.AllowedIPs(s.Members[0])[0].Addr() != c.Addresses[0].Addr() {
		t.Errorf("the two no longer fit:\n%s\n%s", server.Encode(), client.Encode())
	}
	for _, r := range []*Record{server, client} {
		var plans []string
		for _, text := range []string{r.Written["/etc/pfshaper/cover0.toml"], r.Settings()} {
			config, err := policy.Parse("", []byte(strings.Replace(text, "pair = true", `pair = "expected"`, 1)))
			if err != nil {
				t.Fatal(err)
			}
			plan, err := config.Plan(policy.Facts{})
			plans = append(plans, fmt.Sprintf("%+v %v", plan, err))
		}
		if plans[0] != plans[1] {
			t.Errorf("the plan was %s, and is %s", plans[0], plans[1])
		}
		store := Store{Root: t.TempDir()}
		if os.MkdirAll(store.Root+Dir, 0o700) != nil || store.Write(r) != nil || read(t, store).Encode() != r.Encode() {
			t.Error("a record does not survive being written")
		}
	}
}

func TestAServersEditsAreCarriedOver(t *testing.T) {
	office, secret := wgtypes.Key{1}.String(), wgtypes.Key{2}.String()
	s := read(t, released(t, "server",
		[3]string{".conf", "\n[Peer]\n", "listenport=443 # moved\r\n[peer]\r\npublickey = " + office + "\r\nAllowedIPs = 10.137.72.9, 192.168.5.0/24\r\n[Peer]\nPresharedKey = " + secret + "\n"},
		[3]string{".nft", "\t\tct status dnat accept\n", "\t\tip daddr { 203.0.113.9, 198.51.100.0/24 } drop # mine\n\t\tct status dnat accept\n"})).Server
	got := fmt.Sprint(s.Port, s.Closed, len(s.Members), " ", s.Members[0].Name, s.AllowedIPs(s.Members[0]), s.Members[1].Name, s.Members[1].AllowedIPs)
	if want := "443 [203.0.113.9/32 198.51.100.0/24] 2 added by hand 1[10.137.72.9/32 192.168.5.0/24]laptop[]"; got != want || s.Members[1].PresharedKey != secret {
		t.Errorf("got %s, want %s and the preshared key", got, want)
	}
}

func TestAPeerThatWasCommentedOutStaysOut(t *testing.T) {
	if s := read(t, released(t, "server", [3]string{".conf", "\nPublicKey", "\n# PublicKey"})).Server; len(s.Members) > 0 {
		t.Errorf("%s is admitted again", s.Members[0].Name)
	}
}

func TestADamagedRecordIsRefused(t *testing.T) {
	for _, edit := range [][3]string{{".json", `"version": 1`, `"version": 0`}, {".json", `"server_key": "`, `"server_key": "x`}, {".json", `"client"`, `"other"`}, {".json", "}\n", ""}} {
		if _, err := released(t, "client", edit).Read("cover0"); err == nil || !strings.Contains(err.Error(), "damaged") {
			t.Errorf("with %q: %v", edit[2], err)
		}
	}
}

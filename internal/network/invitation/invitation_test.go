package invitation

import (
	"bytes"
	"net/netip"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"
	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"
)

func example() Invitation {
	own, server := wgtypes.Key{8, 1, 31: 64}, wgtypes.Key{8, 2, 31: 64}
	return Invitation{
		Name: "Zoë's laptop", Server: "vpn.example.org", Port: 51820, SSHPorts: []uint16{22},
		ServerKey: server.PublicKey().String(), PublicKey: own.PublicKey().String(), PrivateKey: own.String(),
		Addresses: []netip.Prefix{netip.MustParsePrefix("10.137.72.2/22"), netip.MustParsePrefix("fd01:203:405::2/64")},
		MaxUpBPS:  40e6, MaxDownBPS: 100e6,
	}
}

func text(v Invitation) string {
	var b bytes.Buffer
	_ = v.Write(&b)
	return b.String()
}

func TestEverySpellingReadsTheSame(t *testing.T) {
	version1, err := os.ReadFile("testdata/version1.txt") // which every later release must read
	if err != nil {
		t.Fatal(err)
	}
	clean := text(example())
	crlf := strings.ReplaceAll(clean, "\n", "\r\n")
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(crlf)
	for _, spelling := range []string{string(version1), clean, crlf, "\ufeff" + clean, utf16, strings.TrimSpace(clean), "\n" + strings.ReplaceAll(clean, "\n", " \n\n  ")} {
		if v, err := Read(strings.NewReader(spelling)); err != nil || !reflect.DeepEqual(v, example()) {
			t.Errorf("%q gave %+v, %v", spelling, v, err)
		}
	}
}

func TestVersion2OpensWhole(t *testing.T) {
	want := example()
	want.Lapses, want.Fallbacks = time.Date(2027, 1, 7, 10, 44, 0, 0, time.UTC), Fallbacks{UDP: true, TLSPin: wgtypes.Key{9}.String()}
	stored, err := os.ReadFile("testdata/version2.txt") // which every later release must read
	if err != nil {
		t.Fatal(err, text(want))
	}
	for _, spelling := range []string{string(stored), strings.ReplaceAll(text(want), "\n", "\r\n")} {
		if v, err := Read(strings.NewReader(spelling)); err != nil || !reflect.DeepEqual(v, want) {
			t.Errorf("%q gave %+v, %v", spelling, v, err)
		}
	}
	if _, err := Read(strings.NewReader(strings.Replace(string(stored), "2027", "2028", 1))); err == nil {
		t.Error("a later date went unnoticed")
	}
}

func TestACutOrEditedInvitationIsRefused(t *testing.T) {
	clean := strings.TrimSpace(text(example()))
	for i := range clean {
		for _, damaged := range []string{clean[:i], clean[:i] + clean[i+1:], clean[:i] + "7" + clean[i+1:]} {
			v, err := Read(strings.NewReader(damaged))
			switch {
			case err == nil && !reflect.DeepEqual(v, example()):
				t.Fatalf("accepted:\n%s", damaged)
			case err != nil && (strings.Contains(err.Error(), example().PrivateKey[:12]) || !strings.Contains(err.Error(), "ask for it again") && !strings.Contains(err.Error(), "upgrade")):
				t.Fatalf("the error %q quotes the key or names no way out, for:\n%s", err, damaged)
			}
		}
	}
	for complaint, damaged := range map[string]string{
		"empty": "", "cut short": clean[:strings.Index(clean, "checksum")], "edited": clean + "\npost_up = 'id'",
		"version 3": "version = 3\nnew = true", "too large": strings.Repeat("#", 1<<20), "something else": "[Interface]\nAddress = 10.0.0.2/24",
	} {
		if _, err := Read(strings.NewReader(damaged)); err == nil || !strings.Contains(err.Error(), complaint) {
			t.Errorf("got %v, want an error with %q", err, complaint)
		}
	}
}

// Anyone can compute the checksum, so each field must stand up by itself.
func TestBadFieldsUnderARightChecksum(t *testing.T) {
	address := func(s string) func(*Invitation) {
		return func(v *Invitation) { v.Addresses[0] = netip.MustParsePrefix(s) }
	}
	spoilers := []func(*Invitation){
		func(v *Invitation) { v.Name = "a\nPostUp = id" },
		func(v *Invitation) { v.ServerKey = v.ServerKey[:8] + "\n" + v.ServerKey[8:] },
		func(v *Invitation) { v.PrivateKey = v.ServerKey },
		func(v *Invitation) { v.Port = 0 },
		func(v *Invitation) { v.SSHPorts = []uint16{1, 2, 3, 4, 5, 6, 7, 8, 9} },
		func(v *Invitation) { v.MaxUpBPS = -1 },
		func(v *Invitation) { v.Addresses = nil },
		func(v *Invitation) { v.Addresses = v.Addresses[1:] },
		func(v *Invitation) { v.Addresses[1] = netip.Prefix{} },
		address("10.0.0.2/0"), address("198.51.100.2/24"), address("10.0.0.1/24"), address("10.0.0.2/32"),
	}
	for _, server := range []string{"", "a b", "$(id)", "a\n", "-a", "localhost", "127.0.0.1", "0.0.0.0", "fe80::1%a", "2001:db8::1%$(id)", "203.0.113.300", "https://a.example"} {
		spoilers = append(spoilers, func(v *Invitation) { v.Server = server })
	}
	for _, spoil := range spoilers {
		v := example()
		spoil(&v)
		if _, err := Read(strings.NewReader(text(v))); err == nil || !strings.Contains(err.Error(), "cannot be used") {
			t.Errorf("got %v for:\n%s", err, text(v))
		}
	}
}

func FuzzRead(f *testing.F) {
	f.Add(text(example()))
	f.Fuzz(func(t *testing.T, input string) {
		if v, err := Read(strings.NewReader(input)); err == nil {
			if again, err := Read(strings.NewReader(text(v))); err != nil || text(again) != text(v) {
				t.Errorf("%q does not survive being written: %v", input, err)
			}
		}
	})
}

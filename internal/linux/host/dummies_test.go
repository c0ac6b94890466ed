package host

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"
)

func TestDevicesThatDropDummiesAreKnown(t *testing.T) {
	for _, c := range []struct {
		link   netlink.Link
		driver string
		drops  bool
	}{
		{&netlink.Device{}, "e1000e", false},
		{&netlink.Device{}, "cdc_ncm", false},
		{&netlink.Device{}, "cdc_mbim", true},
		{&netlink.Device{}, "qmi_wwan", true},
		{&netlink.IPVlan{Mode: netlink.IPVLAN_MODE_L2}, "ipvlan", false},
		{&netlink.IPVlan{Mode: netlink.IPVLAN_MODE_L3}, "ipvlan", true},
		{&netlink.IPVlan{Mode: netlink.IPVLAN_MODE_L3S}, "ipvlan", true},
	} {
		if why := dropsDummies(c.link, c.driver); (why != "") != c.drops {
			t.Errorf("%s, %+v: %q", c.driver, c.link, why)
		}
	}
}

func TestTunnelsThatEndDummiesAreKnown(t *testing.T) {
	for link, want := range map[netlink.Link]string{
		&netlink.Gretun{}: "ttl 64", &netlink.Iptun{}: "ttl 64", &netlink.Sittun{}: "ttl 64", &netlink.Ip6tnl{}: "ttl 64",
		&netlink.Xfrmi{}: "", &netlink.Vti{}: "", &netlink.Gretun{Ttl: 64}: "", &netlink.Wireguard{}: "",
	} {
		if got := endsDummies(link); (got == "") != (want == "") || !strings.Contains(got, want) {
			t.Errorf("%s: %q, want %q", link.Type(), got, want)
		}
	}
}

func TestManyUsersAreResolved(t *testing.T) {
	var text strings.Builder
	text.WriteString("# a comment\n\nbroken:x\nbad:x:-1:0:::\nu0:x:7:0:::\n")
	names, want := []string{"root", "broken", "bad"}, map[string]uint32{"root": 0}
	for i := range 50_000 {
		fmt.Fprintf(&text, "u%d:x:%d:0::/:/bin/sh\n", i, 1000+i)
		names, want[fmt.Sprint("u", i)] = append(names, fmt.Sprint("u", i), fmt.Sprint("absent", i)), uint32(1000+i)
	}
	want["u0"] = 7 // the first entry counts
	passwd := filepath.Join(t.TempDir(), "passwd")
	if err := os.WriteFile(passwd, []byte(text.String()), 0o600); err != nil {
		t.Fatal(err)
	}
	if got := lookUpUsers(passwd, names); !maps.Equal(got, want) {
		t.Errorf("resolved %d names, want %d; u0 is %d", len(got), len(want), got["u0"])
	}
}

package lan

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/insomniacslk/dhcp/dhcpv4"
)

func TestLeasesStayWithinOneByteAndTheSubnet(t *testing.T) {
	for own, want := range map[string]string{
		"192.168.77.1/24": "192.168.77.51 192.168.77.254",
		"10.4.9.1/16":     "10.4.9.51 10.4.9.254",
		"10.0.0.129/28":   "10.0.0.131 10.0.0.142",
		"10.0.0.5/30":     "10.0.0.5 10.0.0.6",
	} {
		if got := fmt.Sprint(leaseRange(netip.MustParsePrefix(own))); got != want {
			t.Errorf("%s leases %s, want %s", own, got, want)
		}
	}
}

func TestADeviceKeepsItsNameAndLosesItsAddressToAnother(t *testing.T) {
	path := filepath.Join(t.TempDir(), "leases")
	leases := "1 02:00:00:00:00:01 10.0.0.9 tv *\n1 02:00:00:00:00:02 10.0.0.3 * *\n1 02:00:00:00:00:03 10.9.9.9 elsewhere *\nduid 00:01\n1 123 fd00::1 six *\n"
	if err := os.WriteFile(path, []byte(leases), 0o600); err != nil {
		t.Fatal(err)
	}
	known := Devices(nil, "no such device", []netip.Prefix{netip.MustParsePrefix("10.0.0.0/24")}, path)
	if got := fmt.Sprint(known); got != "[{02:00:00:00:00:02 10.0.0.3 } {02:00:00:00:00:01 10.0.0.9 tv}]" {
		t.Fatal(got)
	}
	moved := merge(known, []Device{{MAC: MAC{2, 5: 1}, Address: netip.MustParseAddr("10.0.0.3")}})
	if got := fmt.Sprint(moved); got != "[{02:00:00:00:00:01 10.0.0.3 tv}]" {
		t.Error(got)
	}
	var flood []Device
	for i := range 1000 {
		flood = append(flood, Device{MAC: MAC{4, 4: byte(i >> 8), 5: byte(i)}, Address: netip.AddrFrom4([4]byte{10, 1, byte(i >> 8), byte(i)})})
	}
	if all := merge(known, flood); len(all) != mostDevices || !slices.Contains(all, known[1]) {
		t.Errorf("a flood left %d devices, or pushed one out", len(all))
	}
}

func advert(lifetime byte, route string) []byte {
	packet := []byte{134, 7: lifetime, 15: 0}
	if to, err := netip.ParsePrefix(route); err == nil {
		packet = slices.Concat(packet, []byte{24, 3, byte(to.Bits()), 0, 0, 0, 0, 60}, to.Addr().AsSlice())
	}
	return packet
}

func TestOnlyAWayToTheInternetIsAnOffer(t *testing.T) {
	for _, c := range []struct {
		packet []byte
		want   bool
	}{
		{advert(60, ""), true}, {advert(0, ""), false}, {advert(0, "fd11::/64"), false}, {advert(0, "::/0"), true},
		{advert(0, "2001:db8::/32"), true}, {advert(0, "::/0")[:20], false}, {append(advert(0, ""), make([]byte, 8)...), false},
	} {
		if _, got := readAdvert(c.packet, netip.IPv6Loopback()); got != c.want {
			t.Errorf("% x gave %v", c.packet, got)
		}
	}
	request, _ := dhcpv4.NewDiscovery(probeMAC[:])
	reply, _ := dhcpv4.NewReplyFromRequest(request, dhcpv4.WithYourIP(net.IPv4(10, 0, 0, 9)), dhcpv4.WithRouter(net.IPv4(10, 0, 0, 254)))
	if offer, ok := readLease(reply.ToBytes(), netip.IPv4Unspecified()); !ok || offer.Router.String() != "10.0.0.254" {
		t.Errorf("a lease gave %v", offer)
	}
	if _, ok := readLease(request.ToBytes(), netip.IPv4Unspecified()); ok {
		t.Error("a request passed for a lease")
	}
}

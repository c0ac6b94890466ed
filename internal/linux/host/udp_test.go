package host

import (
	"net"
	"testing"
)

func TestUDPDropsCountsWhatASocketHadNoRoomFor(t *testing.T) {
	full, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	defer full.Close()
	if err := full.SetReadBuffer(1); err != nil {
		t.Fatal(err)
	}
	address := full.LocalAddr().(*net.UDPAddr)
	for range 50 {
		if _, err := full.WriteToUDP(make([]byte, 1000), address); err != nil {
			t.Fatal(err)
		}
	}
	if drops := UDPDrops(uint16(address.Port)); drops < 40 || drops >= 50 {
		t.Errorf("%d of 50 datagrams count as dropped", drops)
	}
}

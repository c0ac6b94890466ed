package e2e

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

// upload keeps checked TCP transfers going until stop is called.
func (s *site) upload(addr string, port uint16) (stop func()) {
	s.Helper()
	conn := labtest.Must(netlab.Dial(s.deadline(), s.Near, s.Far, netlab.At(addr, port)))(s)
	quit, result := make(chan struct{}), make(chan error, 1)
	go func() {
		for {
			err := conn.Upload(s.deadline(), 300_000)
			select {
			case <-quit:
			default:
				if err == nil {
					continue
				}
			}
			result <- err
			return
		}
	}()
	return func() { s.Helper(); close(quit); s.check(<-result) }
}

func TestOneSizeAndOneRateWhateverIsSent(t *testing.T) {
	onBothHooks(t, func(s *site) {
		udp4, udp6 := s.probe(netlab.Far4, privatePort), s.probe(netlab.Far6, privatePort)
		s.wantBare("unshaped", udp4)
		control := s.record(func() { s.upload(netlab.Far4, 80)() })
		if !slices.ContainsFunc(control, func(f netlab.Frame) bool { return f.Len > fullFrame }) {
			s.Fatal("unshaped TCP was not offloaded, so this test would not cover segmentation")
		}
		s.shape(slotEachMS + "[[flow]]\nname = 'all'\nmax_delay = '100ms'")
		s.wantStream("idle", fullFrame, 1000)

		stop4, stop6 := udp4.Stream(200, 20), udp6.Stream(200, 1452)
		s.wantStream("UDP", fullFrame, 1000)
		stop4()
		stop6()
		s.wantWhole("UDP over IPv4", udp4)
		s.wantWhole("UDP over IPv6", udp6)

		for _, addr := range []string{netlab.Far4, netlab.Far6} {
			stop := s.upload(addr, 80)
			s.wantStream("TCP to "+addr, fullFrame, 1000)
			stop()
		}
		stop := udp4.Stream(20_000, 300)
		s.wantStream("a flood", fullFrame, 1000)
		stop()
	})
}

func TestPaddingHoldsNothingOfEarlierPackets(t *testing.T) {
	s := newSite(t)
	s.shape("rate = '100mbit'")
	probe := s.probe(netlab.Far4, privatePort)
	// Full datagrams first, so that every buffer has held one.
	stop := probe.Stream(7000, 1472)
	time.Sleep(time.Second)
	stop()
	defer probe.Stream(1000, 20)()
	var short, dummies int
	for _, f := range s.catch(3000, func(f netlab.Frame) bool { return !f.Upkeep() }, func() {}) {
		padding := f.Headers().Trailer
		if f.Dummy() {
			padding = f.Data[14:]
			dummies++
		} else if len(padding) > 1000 {
			short++
		}
		if len(bytes.Trim(padding, "\x00")) > 0 {
			t.Fatalf("padding is not zero: %x", f.Data)
		}
	}
	if short == 0 || dummies == 0 {
		t.Errorf("saw %d padded frames and %d dummies, want both", short, dummies)
	}
}

func (s *site) wantDummiesTo(what string, mac net.HardwareAddr) {
	s.Helper()
	own := s.device(s.Near, netlab.Eth).Attrs().HardwareAddr
	s.eventually(func() error {
		for _, f := range s.catch(20, netlab.Frame.Dummy, func() {}) {
			if !bytes.Equal(f.Data[:6], mac) || !bytes.Equal(f.Data[6:12], own) {
				return fmt.Errorf("%s: a dummy has the addresses %x, want %v and %v", what, f.Data[:12], mac, own)
			}
		}
		return nil
	})
}

func TestDummiesGoToTheNextHop(t *testing.T) {
	s := newSite(t)
	s.shape("") // near has sent nothing yet, so the daemon must ask for the gateway's address itself
	s.wantDummiesTo("with a gateway", s.device(s.Far, netlab.Eth).Attrs().HardwareAddr)

	alone := newSite(t)
	alone.Near, alone.Far = labtest.Must(alone.lab.Host())(t), labtest.Must(alone.lab.Host())(t)
	alone.check(netlab.Connect(netlab.End{Host: alone.Near, Name: netlab.Eth}, netlab.End{Host: alone.Far, Name: netlab.Eth}))
	alone.shape("")
	alone.wantDummiesTo("with no neighbour", alone.device(alone.Near, netlab.Eth).Attrs().HardwareAddr)
}

// craft builds a frame from near to far.
func (s *site) craft(kind layers.EthernetType, rest ...gopacket.SerializableLayer) []byte {
	s.Helper()
	link := &layers.Ethernet{SrcMAC: s.device(s.Near, netlab.Eth).Attrs().HardwareAddr, DstMAC: s.device(s.Far, netlab.Eth).Attrs().HardwareAddr, EthernetType: kind}
	buffer := gopacket.NewSerializeBuffer()
	s.check(gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true}, append([]gopacket.SerializableLayer{link}, rest...)...))
	return buffer.Bytes()
}

func headerV4(proto layers.IPProtocol) *layers.IPv4 {
	return &layers.IPv4{Version: 4, TTL: 64, Protocol: proto, SrcIP: net.ParseIP(netlab.Near4), DstIP: net.ParseIP(netlab.Far4)}
}

func headerV6(next layers.IPProtocol) *layers.IPv6 {
	return &layers.IPv6{Version: 6, HopLimit: 255, NextHeader: next, SrcIP: net.ParseIP(netlab.Near6), DstIP: net.ParseIP(netlab.Far6)}
}

// marker ends a crafted frame, so that it can be told from the kernel's own.
var marker = gopacket.Payload(strings.Repeat("crafted ", 8))

func marked(f netlab.Frame) bool { return bytes.Contains(f.Data, marker) }

func TestUpkeepPassesUnshaped(t *testing.T) {
	s := newSite(t)
	routerAlert := gopacket.Payload{58, 0, 5, 2, 0, 0, 1, 0}
	upkeep := [][]byte{
		s.craft(layers.EthernetTypeARP, marker),
		s.craft(layers.EthernetTypeEAPOL, marker),
		s.craft(layers.EthernetTypeIPv4, headerV4(layers.IPProtocolIGMP), marker),
		s.craft(layers.EthernetTypeIPv4, headerV4(layers.IPProtocolUDP), &layers.UDP{SrcPort: 68, DstPort: 67}, marker),
		s.craft(layers.EthernetTypeIPv6, headerV6(layers.IPProtocolUDP), &layers.UDP{SrcPort: 546, DstPort: 547}, marker),
		s.craft(layers.EthernetTypeIPv6, headerV6(layers.IPProtocolICMPv6), gopacket.Payload{135, 0, 0, 0}, marker),
		s.craft(layers.EthernetTypeIPv6, headerV6(layers.IPProtocolIPv6HopByHop), routerAlert, gopacket.Payload{143, 0, 0, 0}, marker),
	}
	lookalikes := [][]byte{
		s.craft(layers.EthernetTypeIPv6, headerV6(layers.IPProtocolICMPv6), gopacket.Payload{128, 0, 0, 0}, marker),
		s.craft(layers.EthernetTypeIPv4, headerV4(layers.IPProtocolUDP), &layers.UDP{SrcPort: 40000, DstPort: 67}, marker),
		s.craft(layers.EthernetTypeLinkLayerDiscovery, marker),
	}
	wantPassed := func(when string) {
		for _, f := range s.catch(len(upkeep), marked, func() { s.check(s.Near.Inject(netlab.Eth, upkeep...)) }) {
			if !slices.ContainsFunc(upkeep, func(sent []byte) bool { return bytes.Equal(sent, f.Data) }) {
				t.Errorf("%s: upkeep was changed: %x", when, f.Data)
			}
		}
	}
	d := s.shape("")
	wantPassed("shaping")
	s.wantSize("what only looks like upkeep", s.catch(len(lookalikes), marked, func() { s.check(s.Near.Inject(netlab.Eth, lookalikes...)) }), fullFrame)
	s.stop(d, syscall.SIGKILL)
	s.awaitState("blocked")
	wantPassed("blocked")
}

func TestThreeModesShareTheLink(t *testing.T) {
	s := newSite(t)
	s.shape(threeModes)
	private, status := s.privateRate(), s.status()
	open, bypass := s.probe(netlab.Far4, openPort), s.probe(netlab.Far4, bypassPort)
	s.wantStream("private flow, while the open flow is idle", fullFrame, private)

	stopOpen, stopBypass := open.Stream(4000, 458), bypass.Stream(3000, 1000)
	s.wantStream("private flow, beside floods", fullFrame, private)
	s.eventually(func() error {
		frames := s.listen(650 * time.Millisecond)
		s.wantSize("open flow", frames.ToPort(openPort), 500)
		s.wantSize("bypass flow", frames.ToPort(bypassPort), 1042)
		return rateError(frames.ToPort(openPort), status.Flows[0].Share*status.RateBPS/8/500)
	})
	stopOpen()
	stopBypass()
	if tally := bypass.Settle(time.Second); tally.Lost() != 0 {
		t.Errorf("the bypass flow, at twice the budget: %+v", tally)
	}
}

func TestFloodDoesNotTouchAnotherFlow(t *testing.T) {
	s := newSite(t)
	s.shape(slotEachMS + "[[flow]]\nname = 'calls'\ndst_port = 5001\nmax_delay = '50ms'\n[[flow]]\nname = 'rest'\nmax_delay = '50ms'")
	calls, flood := s.probe(netlab.Far4, privatePort), s.probe(netlab.Far4, 6000)
	s.reach(calls)
	share := s.status().Flows[1].Share
	stopFlood, stopCalls := flood.Stream(20_000, 1000), calls.Stream(100, 160)
	s.wantRate("the flooded flow", 1000*share, func() netlab.Frames { return s.listen(time.Second).ToPort(6000) })
	stopFlood()
	stopCalls()
	s.wantWhole("calls beside a flood", calls)
	// Without the deadline's drops, the delay would be that of a full buffer.
	if tally := flood.Tally(); tally.MeanDelay > 150*time.Millisecond {
		t.Errorf("the flood's mean delay is %v, against a deadline of 50 ms", tally.MeanDelay)
	}
}

func TestStatusAgreesWithTheWire(t *testing.T) {
	s := newSite(t)
	probe := s.probe(netlab.Far4, privatePort)
	d := s.shape(slotEachMS)
	s.reach(probe)
	stop := s.chatter(probe)
	time.Sleep(300 * time.Millisecond)
	stop()
	received := uint64(probe.Settle(time.Second).Received)
	s.eventually(func() error {
		if flow := s.status().Flows[0]; flow.Real != received || flow.Dummy == 0 {
			return fmt.Errorf("status has %+v, and %d datagrams arrived", flow, received)
		}
		return nil
	})
	var got map[string]any
	s.check(json.Unmarshal(s.status().JSON, &got))
	for key, want := range map[string]any{"iface": "eth0", "state": "shaping", "rate_bps": 12112000.0, "frame_size": 1514.0, "slot_ns": 1e6, "bytes_per_day": 130809600000.0} {
		if got[key] != want {
			t.Errorf("%s is %v, want %v", key, got[key], want)
		}
	}
	if _, ok := got["warnings"].([]any); !ok || got["missed_slots"] == nil {
		t.Errorf("status lacks the list of warnings or the missed slots: %v", got)
	}
	s.wantWords("the table", s.control("status").Out, "shaping", "12.11 Mbit/s", "130.8 GB", "default")
	s.wantWords("the start-up message", d.Log(), "130.8 GB", "headers")
}

func (s *site) wantWords(what, text string, words ...string) {
	s.Helper()
	for _, word := range words {
		if !strings.Contains(text, word) {
			s.Errorf("%s lacks %q:\n%s", what, word, text)
		}
	}
}

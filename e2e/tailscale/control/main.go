// Command control is the coordination server of the tests' tailnet, with a relay and a STUN server beside it.
// It admits every node, lets all reach each other, and approves the routes that a node advertises.
package main

import (
	"context"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"slices"
	"time"

	"tailscale.com/derp/derpserver"
	"tailscale.com/net/stunserver"
	"tailscale.com/tailcfg"
	"tailscale.com/tstest/integration/testcontrol"
	"tailscale.com/types/key"
	"tailscale.com/types/logger"
)

const relayPort, stunPort = 8443, 3478

func main() {
	if len(os.Args) != 2 {
		log.Fatal("usage: control ADDRESS:PORT")
	}
	at := netip.MustParseAddrPort(os.Args[1])
	server := &testcontrol.Server{ExplicitBaseURL: "http://" + at.String(), DERPMap: startRelay(at.Addr()), AllOnline: true, AllNodesSameUser: true}
	go approveRoutes(server)
	listener := listen(at)
	log.Print("ready")
	log.Fatal(http.Serve(listener, server))
}

func listen(at netip.AddrPort) net.Listener {
	listener, err := net.Listen("tcp", at.String())
	if err != nil {
		log.Fatal(err)
	}
	return listener
}

// startRelay returns the map that sends nodes to this relay, and so to none of Tailscale's own.
func startRelay(addr netip.Addr) *tailcfg.DERPMap {
	relay := httptest.NewUnstartedServer(derpserver.Handler(derpserver.New(key.NewNode(), logger.Discard)))
	relay.Listener.Close()
	relay.Listener = listen(netip.AddrPortFrom(addr, relayPort))
	relay.StartTLS()
	go func() {
		log.Fatal(stunserver.New(context.Background()).ListenAndServe(netip.AddrPortFrom(addr, stunPort).String()))
	}()
	return &tailcfg.DERPMap{OmitDefaultRegions: true, Regions: map[int]*tailcfg.DERPRegion{1: {
		RegionID: 1, RegionCode: "test",
		Nodes: []*tailcfg.DERPNode{{
			Name: "1a", RegionID: 1, HostName: addr.String(), IPv4: addr.String(), IPv6: "none",
			DERPPort: relayPort, STUNPort: stunPort, InsecureForTests: true,
		}},
	}}}
}

func approveRoutes(server *testcontrol.Server) {
	approved := map[key.NodePublic][]netip.Prefix{}
	for range time.Tick(100 * time.Millisecond) {
		for _, node := range server.AllNodes() {
			if !node.Hostinfo.Valid() {
				continue
			}
			if routes := node.Hostinfo.RoutableIPs().AsSlice(); !slices.Equal(routes, approved[node.Key]) {
				approved[node.Key] = routes
				server.SetSubnetRoutes(node.Key, routes)
			}
		}
	}
}

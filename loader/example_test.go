package loader_test

// These examples need root and change a device, so they are compiled and not run.

import (
	"fmt"
	"log"
	"net"

	"pfshaper/loader"
	"pfshaper/policy"
)

// Put a gate on a device. With no daemon behind it, the gate drops all private traffic, also after this
// program has ended, until Unload.
func Example() {
	device, err := net.InterfaceByName("veth0")
	if err != nil {
		log.Fatal(err)
	}
	config, err := policy.Parse("veth0.toml", []byte(`rate = "5mbit"`))
	if err != nil {
		log.Fatal(err)
	}
	plan, err := config.Plan(policy.Facts{Iface: device.Name, Link: policy.Ethernet, MTU: device.MTU})
	if err != nil {
		log.Fatal(err)
	}

	path, err := loader.Open(loader.Device{Name: device.Name, Index: device.Index, MTU: device.MTU})
	if err != nil {
		log.Fatal(err)
	}
	defer path.Close()
	gate, err := path.Load(plan, loader.Binding{IDs: []uint16{0}}) // an id for the plan's only flow
	if err != nil {
		log.Fatal(err)
	}
	if err := path.Attach(gate); err != nil {
		gate.Close()
		log.Fatal(err)
	}
}

// Remove whatever daemons have left in this network namespace.
func ExampleUnload() {
	ifaces, err := loader.Loaded()
	if err != nil {
		log.Fatal(err)
	}
	for _, iface := range ifaces {
		if err := loader.Unload(iface); err != nil {
			log.Fatal(err)
		}
	}
}

// Find programs that could let packets out before the gate sees them.
func ExampleInspect() {
	found, err := loader.Inspect("veth0")
	if err != nil {
		log.Fatal(err)
	}
	if found.Gate {
		fmt.Println("ahead of the gate:", found.Ahead)
	}
}

package policy_test

import (
	"fmt"
	"log"

	"pfshaper/policy"
)

// A plan needs a configuration and a few facts about the device, and neither root nor the kernel.
func Example() {
	config, err := policy.Parse("eth0.toml", []byte(`
rate = "12112kbit"

[[flow]]
name = "calls"
proto = "udp"
max_rate = "3028kbit"
`))
	if err != nil {
		log.Fatal(err)
	}
	plan, err := config.Plan(policy.Facts{Iface: "eth0", Link: policy.Ethernet, MTU: 1500})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%d bytes every %.0f µs\n", plan.FrameSize, plan.SlotNS/1e3)
	for _, f := range plan.Flows {
		fmt.Printf("%s is %s, with %d in %d slots\n", f.Name, f.Mode, f.G, f.Tau)
	}
	// Output:
	// 1514 bytes every 1000 µs
	// calls is private, with 1 in 4 slots
	// default is private, with 3 in 4 slots
}

// Flags take the place of the file's settings.
func ExampleConfig_With() {
	config, err := policy.Parse("eth0.toml", []byte(`rate = "20mbit"`))
	if err != nil {
		log.Fatal(err)
	}
	if config, err = config.With(policy.Overrides{Rate: "1MB/s"}); err != nil {
		log.Fatal(err)
	}
	plan, err := config.Plan(policy.Facts{})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%.0f bit/s, %.1f GB a day\n", plan.RateBPS, plan.BytesPerDay/1e9)
	// Output: 8000000 bit/s, 86.4 GB a day
}

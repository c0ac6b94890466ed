package main

import (
	"errors"
	"os"
	"time"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/daemon/admin"
	"pfshaper/policy"
)

// reload times a start and a reload with as many flows as there can be, each as a script would see it.
func (r *rig) reload() error {
	flows := manyFlows(policy.MaxFlows, "100ms")
	from := time.Now()
	return r.shaped(netlab.Eth, "rate = \"1gbit\"\n"+flows, func(d *netlab.Daemon) error {
		r.add("4096 flows: start, ms", milliseconds(from))
		if err := os.WriteFile(d.ConfigFile, []byte("rate = \"900mbit\"\n"+flows), 0o600); err != nil {
			return err
		}
		from = time.Now()
		result, err := d.Control(admin.Reload)
		if err == nil && result.Code != 0 {
			err = errors.New(result.Err)
		}
		r.add("4096 flows: reload, ms", milliseconds(from))
		if err != nil {
			return err
		}
		time.Sleep(3 * time.Second) // for the garbage of planning to be given back
		used, err := d.Usage()
		r.add("4096 flows: resident, MiB", float64(used.Resident)/mib)
		return err
	})
}

func milliseconds(since time.Time) float64 { return time.Since(since).Seconds() * 1e3 }

package setup

import (
	"cmp"
	"fmt"
	"strings"

	"pfshaper/internal/cli"
	"pfshaper/internal/network/record"
	"pfshaper/internal/status"
	"pfshaper/internal/units"
	"pfshaper/internal/wire"
	"pfshaper/policy"
)

// UsualHours are those for which the timetable is offered.
const UsualHours = "07:00-23:00"

// An Offer says what one kind of cover costs, and what it leaves visible.
type Offer struct {
	Cover             policy.Cover
	Name, Cost, Shows string
}

// chooseCover asks only when the flags and the present settings leave it open. Unasked, it takes the safest kind.
func chooseCover(r, last *record.Record, o JoinOptions) error {
	c, wasBox := r.Client, last != nil && len(last.Client.Parts) > 0
	// Rates that were given stay, and so do those of a machine that has joined before.
	onDemand := r.Clone()
	if last == nil {
		onDemand.Client.UpBPS, onDemand.Client.DownBPS = cmp.Or(o.UpBPS, min(c.UpBPS, onDemandUpBPS)), cmp.Or(o.DownBPS, min(c.DownBPS, onDemandDownBPS))
	}
	c.DataCap = cmp.Or(strings.Join(strings.Fields(o.DataCap), " "), c.DataCap)
	if c.DataCap == NoDataCap {
		c.DataCap = ""
	}
	if !o.Hours.IsZero() {
		if cmp.Or(o.Cover, policy.ByHours) != policy.ByHours {
			return cli.Usagef("--hours is a kind of cover of its own; leave --cover out")
		}
		o.Cover, c.Hours = policy.ByHours, o.Hours.String()
	}
	c.Cover = cmp.Or(o.Cover, c.Cover)
	if c.Cover == "" && c.DataCap != "" {
		c.Cover = policy.OnDemand
	}
	if c.Cover == "" && o.Ask != nil {
		cover, hours, err := o.Ask([]Offer{offer(r, policy.Always), offer(onDemand, policy.OnDemand), offer(r, policy.ByHours)})
		if err != nil {
			return err
		}
		o.Cover, c.Cover, c.Hours = cover, cover, hours.String()
	}
	c.Cover = cmp.Or(c.Cover, policy.Always)
	if c.Cover != policy.ByHours {
		c.Hours = ""
	}
	if c.Cover == policy.OnDemand {
		c.UpBPS, c.DownBPS = onDemand.Client.UpBPS, onDemand.Client.DownBPS
	}
	switch {
	case c.Cover == policy.Always && c.DataCap != "":
		return cli.Usagef("a data cap is kept by falling back to standby, so it needs --cover on-demand or --hours. For cover that is always on, "+
			"use --data-cap %s and choose --up and --down to fit: these rates cost %s", NoDataCap, offer(r, policy.Always).Cost)
	case c.Cover == policy.ByHours && c.Hours == "":
		return cli.Usagef("say which hours, as in --hours %s", UsualHours)
	case c.Cover == policy.OnDemand && len(c.Parts) > 0 && o.Cover == "" && !wasBox:
		return cli.Usagef("cover on demand would show each time that a device is used, such as every voice command. "+
			"Choose --cover always or --hours %s, or accept that with --cover on-demand", UsualHours)
	}
	return nil
}

// offer counts both directions, over IPv4.
func offer(r *record.Record, cover policy.Cover) Offer {
	c := r.Client
	full := wire.BytesPerDay(c.UpBPS+c.DownBPS, r.TunnelMTU(), wire.WireGuardOverIPv4)
	idle := wire.StandbyBytesPerDay(standbyBPS(r), wire.WireGuardOverIPv4)
	monthly := func(daily float64) string { return units.FormatBytes(daily*units.DaysPerMonth) + " a month" }
	switch cover {
	case policy.Always:
		return Offer{cover, "always on", monthly(full) + " if the machine is never off", "only that the tunnel is up"}
	case policy.ByHours:
		hours, _ := units.ParseHours(cmp.Or(c.Hours, UsualHours)) // both have been checked
		part := hours.PerDay().Hours() / 24
		return Offer{
			cover, "by the hours", fmt.Sprintf("%s for %s, with only standby's slow rate outside those hours", monthly(part*full+(1-part)*idle), hours),
			"the timetable, and not when you are active",
		}
	}
	shows := status.OnDemandShows
	if len(c.Parts) > 0 {
		shows += ", and each time that a device is used, such as every voice command"
	}
	return Offer{cover, "on demand", fmt.Sprintf("%s when idle, and %s for each hour of activity", monthly(idle), units.FormatBytes(full/24)), shows}
}

// standbyBPS returns the daemon's standby rate, which a small data cap lowers.
func standbyBPS(r *record.Record) float64 {
	config, err := policy.Parse("", []byte(r.Settings()))
	if err != nil {
		return wire.DefaultStandbyBPS
	}
	plan, err := planFor(r, config)
	if err != nil {
		return wire.DefaultStandbyBPS
	}
	return plan.Pairing.StandbyBPS
}

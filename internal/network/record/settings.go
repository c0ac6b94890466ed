package record

import (
	"fmt"
	"strconv"
)

// maxDelay leaves a download room to fill the rate on a long path. A call beside it does not wait: sparse connections go first.
const maxDelay = "100ms"

// Settings returns the daemon's configuration for a record, as TOML. The administrator's own file is laid over it.
func (r *Record) Settings() string {
	text := fmt.Sprintf("pair = \"expected\"\nlockdown = true\nmax_delay = %q\n", maxDelay)
	if r.Batched {
		text += "batched = true\n"
	}
	if s := r.Server; s != nil {
		return text + fmt.Sprintf("rate = %q\nrate_in = %q\ncover = \"as-asked\"\n\n[peers]\nshare = \"online\"\n", rateText(s.RateBPS), rateText(s.RateInBPS))
	}
	c := r.Client
	text += fmt.Sprintf("rate = %q\nrate_in = %q\ncover = %q\n", rateText(c.UpBPS), rateText(c.DownBPS), c.Cover)
	if c.DataCap != "" {
		text += fmt.Sprintf("data_cap = %q\n", c.DataCap)
	}
	return text
}

func rateText(bps float64) string {
	if bps >= 1e6 {
		return strconv.FormatFloat(bps/1e6, 'f', -1, 64) + "mbit"
	}
	return strconv.FormatFloat(bps/1e3, 'f', -1, 64) + "kbit"
}

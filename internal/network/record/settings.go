package record

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"time"
)

// maxDelay leaves a download room to fill the rate on a long path. A call beside it does not wait: sparse connections go first.
const maxDelay = "100ms"

// Settings returns the daemon's configuration for a record, as TOML. The administrator's own file is laid over it.
func (r *Record) Settings() string {
	var s settings
	s.set("pair", "expected")
	s.set("lockdown", true)
	s.set("max_delay", maxDelay)
	s.set("batched", r.Batched)
	if r.Server != nil {
		s.addServer(r.Server)
	} else {
		s.addClient(r.Client)
	}
	return s.String()
}

type settings struct{ strings.Builder }

// set writes a key, unless its value is the zero one. TOML reads JSON's plain values and lists, but for the character DEL.
func (s *settings) set(key string, value any) {
	text, _ := json.Marshal(value) // each has a JSON form
	switch string(text) {
	case `""`, "0", "false", "null":
	default:
		fmt.Fprintf(s, "%s = %s\n", key, strings.ReplaceAll(string(text), "\x7f", `\u007f`))
	}
}

func (s *settings) addServer(server *Server) {
	s.set("rate", rateText(server.RateBPS))
	s.set("rate_in", rateText(server.RateInBPS))
	s.set("cover", "as-asked")
	s.set("data_cap", server.DataCap)
	// What crosses the tunnel crosses the server's link again on its way on, and some providers bill both directions.
	s.set("billed_twice", server.DataCap != "")
	s.WriteString("\n[peers]\n")
	s.set("share", "online")
	for _, m := range server.Members {
		if m.Terms == (Terms{}) && server.DataCap == "" {
			continue
		}
		s.WriteString("\n[[member]]\n")
		s.set("name", m.Name)
		s.set("rate", rateText(m.RateBPS))
		s.set("weight", m.Weight)
		s.set("data_cap", m.DataCap)
	}
}

func (s *settings) addClient(c *Client) {
	s.set("rate", rateText(c.UpBPS))
	s.set("rate_in", rateText(c.DownBPS))
	s.set("cover", c.Cover)
	s.set("hours", c.Hours)
	s.set("data_cap", c.DataCap)
	if len(c.Parts) == 0 {
		return
	}
	// The record's first part takes the rest, so here it comes last.
	for i := 1; i < len(c.Parts); i++ {
		s.addPart(c.Parts[i], c.PartBlock(i))
	}
	s.addPart(c.Parts[0], nil)
}

func (s *settings) addPart(p Part, src []netip.Prefix) {
	s.WriteString("\n[[part]]\n")
	s.set("name", p.Name())
	s.set("src", src)
	s.set("weight", p.Weight)
	if p.MaxDelay != 0 {
		s.set("max_delay", strconv.FormatFloat(float64(p.MaxDelay)/float64(time.Millisecond), 'f', -1, 64)+"ms")
	}
}

// rateText returns "" for 0, which is no limit.
func rateText(bps float64) string {
	switch {
	case bps == 0:
		return ""
	case bps >= 1e6:
		return strconv.FormatFloat(bps/1e6, 'f', -1, 64) + "mbit"
	}
	return strconv.FormatFloat(bps/1e3, 'f', -1, 64) + "kbit"
}

package trace

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"pfshaper/internal/units"
)

// A Reading says how a file, or several files alike, were understood. Its JSON is a promise to users' scripts.
type Reading struct {
	Files     int    `json:"files"`
	FirstFile string `json:"first_file,omitempty"` // only where files were read in different ways
	Format    string `json:"format"`               // pcap, pcapng, npy, npz or one of Formats

	// Of text and arrays only:
	Columns    map[string]string `json:"columns,omitempty"` // from a role to the column's name or number
	TimeUnit   string            `json:"time_unit,omitempty"`
	SizeUnit   string            `json:"size_unit,omitempty"`
	LinkHeader int               `json:"link_header,omitempty"` // bytes of each size that are not the IP packet's

	Direction string           `json:"direction"` // what tells up from down
	Client    string           `json:"client,omitempty"`
	LeftOut   map[string]int64 `json:"left_out"` // rows or packets, by reason
}

// What tells up from down.
const (
	byAddresses = "addresses"
	byColumn    = "direction column"
	bySizeSign  = "sign of the size"
	byTimeSign  = "sign of the time"
)

// method describes all that files of one data set have in common.
func (r Reading) method() string {
	var parts []string
	for _, role := range roleNames {
		name, used := r.Columns[role]
		if !used {
			continue
		}
		if strings.Trim(name, digits) == "" {
			name = "column " + name
		} else {
			name = units.Quote(name)
		}
		switch namedRoles[role] {
		case timeRole:
			name += " (" + r.TimeUnit + ")"
		case sizeRole:
			name += " (" + r.SizeUnit
			if r.LinkHeader > 0 {
				name += fmt.Sprintf(" of a frame, %d of them its link header", r.LinkHeader)
			}
			name += ")"
		}
		parts = append(parts, role+" from "+name)
	}
	if _, sized := r.Columns["size"]; !sized && r.SizeUnit != "" {
		parts = append(parts, "packets are "+r.SizeUnit)
	}
	if r.Direction != byColumn {
		parts = append(parts, "direction from the "+r.Direction)
	}
	return r.Format + ": " + strings.Join(parts, ", ")
}

// String is one line for the user.
func (r Reading) String() string {
	line := "Read"
	if r.FirstFile != "" {
		line += " " + units.Text(r.FirstFile)
	}
	if r.Files > 1 && r.FirstFile != "" {
		line += fmt.Sprintf(" and %d more", r.Files-1)
	} else if r.Files > 1 {
		line += fmt.Sprintf(" %d files", r.Files)
	}
	line += " as " + r.method()
	if r.Client != "" {
		line += "; client " + units.Text(r.Client)
	}
	var counts []string
	for _, reason := range slices.Sorted(maps.Keys(r.LeftOut)) {
		counts = append(counts, fmt.Sprintf("%d (%s)", r.LeftOut[reason], strings.ReplaceAll(reason, "_", " ")))
	}
	if counts == nil {
		return line + "; nothing left out"
	}
	return line + "; left out " + strings.Join(counts, ", ")
}

// Explain returns what stands above a report: a line for each reading, and then an empty one.
func Explain(readings []Reading) string {
	var b strings.Builder
	for _, r := range readings {
		b.WriteString(r.String() + ".\n")
	}
	if b.Len() > 0 {
		b.WriteString("\n")
	}
	return b.String()
}

// Readings sums up how traces were understood, with one Reading for all that were read in the same way.
func Readings(traces []*Trace) []Reading {
	out, index := []Reading{}, map[string]int{}
	for _, t := range traces {
		if t.Reading.Format == "" { // It was generated, not read.
			continue
		}
		method := t.Reading.method()
		if _, known := index[method]; !known {
			first := t.Reading
			first.Files, first.FirstFile, first.LeftOut = 0, t.Name, map[string]int64{}
			index[method], out = len(out), append(out, first)
		}
		sum := &out[index[method]]
		sum.Files += t.Reading.Files
		if sum.Client != t.Reading.Client {
			sum.Client = "various"
		}
		for reason, n := range t.Reading.LeftOut {
			sum.LeftOut[reason] += n
		}
	}
	if len(out) == 1 {
		out[0].FirstFile = ""
	}
	return out
}

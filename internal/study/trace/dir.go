package trace

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"unicode"

	"pfshaper/internal/units"
)

var (
	traceExtensions = regexp.MustCompile(`(?i)(\.(tsv|csv|txt|dat|log|cell|trace|pcap|pcapng|cap|npy|npz|gz))+$`)
	hiddenName      = regexp.MustCompile(`(?i)^([.~]|__macosx)`)
	strayStem       = regexp.MustCompile(`(?i)^(readme|licen[cs]e|copying)$`)
	strayEnding     = regexp.MustCompile(`(?i)(~|\.(md|ini|db|png|svg|pdf|py|sh|bak|toml))$`)
)

// Stem is a file's name without the extensions of traces.
func Stem(name string) string { return traceExtensions.ReplaceAllString(name, "") }

// LoadDir loads a folder's traces, in order of name. They are either files whose names hold the label (labels.go)
// or files in a folder per label. Hidden files, notes and the like are passed over; so are, with a warning,
// other files that are no traces. A damaged trace is an error. The warnings include those of every trace.
func LoadDir(dir string, o Options) (traces []*Trace, warnings []string, err error) {
	flat, folders, warnings, err := loadFolder(dir, "", o)
	if err != nil {
		return nil, nil, err
	}
	var nested []*Trace
	var damage error // matters only if the subfolders are what is wanted
	labels := 0
	for _, folder := range folders {
		found, _, more, err := loadFolder(dir, folder, o)
		nested, warnings, damage = append(nested, found...), append(warnings, more...), cmp.Or(damage, err)
		if len(found) > 0 || err != nil {
			labels++
		}
	}
	traces, other, where := flat, nested, "in its subfolders"
	if len(flat) == 0 || labels > 1 && len(nested) > len(flat) {
		traces, other, where = nested, flat, "outside its subfolders"
		if damage != nil {
			return nil, nil, damage
		}
	} else if damage != nil {
		warnings = append(warnings, fmt.Sprint("skipped ", damage))
	}
	if len(traces) == 0 {
		why := ""
		if len(warnings) > 0 {
			why = " (" + warnings[0] + ")"
		}
		return nil, nil, fmt.Errorf("%s holds no traces%s; expected files named PAGE-VISIT.tsv, "+
			"or a folder of traces for each page", units.Text(dir), why)
	}
	if len(other) > 0 {
		warnings = append(warnings, fmt.Sprintf("%s: left out %d traces %s", units.Text(dir), len(other), where))
	}
	for _, t := range traces {
		warnings = append(warnings, t.Warnings...)
	}
	label(traces, o.Label)
	return traces, abridge(warnings), nil
}

// abridge keeps the first few warnings of each kind, since the files of a data set tend to share their faults.
func abridge(warnings []string) (out []string) {
	const kept = 3
	counts, more := map[string]int{}, map[string]int{} // by kind: how many there are, and where the note on the rest is
	for _, w := range warnings {
		_, text, _ := strings.Cut(w, ": ")
		kind := strings.Join(strings.FieldsFunc(text, unicode.IsDigit), "")
		counts[kind]++
		if counts[kind] <= kept || kind == "" {
			more[kind], out = len(out), append(out, w)
		}
	}
	for kind, n := range counts {
		if n > kept && kind != "" {
			out[more[kind]] += fmt.Sprintf(" (and likewise in %d more files)", n-kept)
		}
	}
	return out
}

// loadFolder loads the traces directly in root/folder, and lists the folders there. It goes on past a damaged
// trace, and returns the first one's error with the rest.
func loadFolder(root, folder string, o Options) (traces []*Trace, folders, warnings []string, damage error) {
	entries, err := os.ReadDir(filepath.Join(root, folder))
	if err != nil {
		return nil, nil, nil, named(units.Text(filepath.Join(root, folder)), err)
	}
	o.Stdin = nil
	for _, entry := range entries {
		name := filepath.Join(folder, entry.Name())
		path := filepath.Join(root, name)
		info, err := os.Stat(path) // follows links
		isStray := strayEnding.MatchString(name) || strayStem.MatchString(Stem(entry.Name()))
		switch {
		case hiddenName.MatchString(entry.Name()):
		case err != nil:
			warnings = append(warnings, fmt.Sprint("skipped ", named(units.Text(path), err)))
		case info.IsDir():
			folders = append(folders, name)
		case info.Mode().IsRegular() && !isStray:
			t, err := Load(path, o)
			if err == nil {
				t.Name = name
				traces = append(traces, t)
			} else if errors.Is(err, errNotTrace) {
				warnings = append(warnings, fmt.Sprint("skipped ", err))
			} else {
				damage = cmp.Or(damage, err)
			}
		}
	}
	return traces, folders, warnings, damage
}

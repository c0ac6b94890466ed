package config

import (
	"errors"
	"fmt"
	"regexp"
	"strings"

	"pfshaper/internal/units"
)

// A Place is where in a configuration something stands. Every part may be missing.
type Place struct {
	file string
	line int
	What string // such as `flow "web"`
}

func (p Place) at(line int) Place {
	p.line = line
	return p
}

// Sprintf returns a message about the place that is safe to log: one line of plain text with no key in it.
func (p Place) Sprintf(format string, args ...any) string {
	var parts []string
	switch {
	case p.file != "" && p.line > 0:
		parts = append(parts, fmt.Sprintf("%s, line %d", p.file, p.line))
	case p.file != "":
		parts = append(parts, p.file)
	case p.line > 0:
		parts = append(parts, fmt.Sprint("line ", p.line))
	}
	if p.What != "" {
		parts = append(parts, p.What)
	}
	return units.Text(strings.Join(append(parts, redact(fmt.Sprintf(format, args...))), ": "))
}

// Errorf is Sprintf for an error.
func (p Place) Errorf(format string, args ...any) error {
	return errors.New(p.Sprintf(format, args...))
}

var keyLike = regexp.MustCompile(`[A-Za-z0-9+/]{16,}=|[A-Za-z0-9+/]{32,}=?`)

// redact hides whatever may be a WireGuard key or a good part of one, in base64 or hex, wherever it was pasted.
func redact(s string) string { return keyLike.ReplaceAllString(s, "(key withheld)") }

// Quote returns a user's text in quotation marks, fit for a message.
func Quote(s string) string { return units.Quote(redact(s)) }

// nearest returns the word that s is a slip of the keyboard away from, or "".
func nearest(s string, words []string) string {
	best, least := "", min(3, len(s)/2+1)
	for _, word := range words {
		if len(s) > len(word)+least {
			continue
		}
		if d := editDistance(strings.ToLower(s), word); d < least {
			best, least = word, d
		}
	}
	return best
}

func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}

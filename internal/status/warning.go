package status

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"
)

// A Warning is something that is wrong, and what the user can do about it. Commands stand in single quotes.
// It is also an error, for a fault whose remedy must reach the user.
type Warning struct {
	Problem string `json:"problem"`
	Remedy  string `json:"remedy,omitempty"` // empty if none is known
}

// Warnf returns a warning with no remedy yet.
func Warnf(format string, args ...any) Warning { return Warning{Problem: fmt.Sprintf(format, args...)} }

// Remedyf returns the warning with a remedy.
func (w Warning) Remedyf(format string, args ...any) Warning {
	w.Remedy = fmt.Sprintf(format, args...)
	return w
}

// Error returns the warning as one line, as the log, the table and 'status --json' have it.
func (w Warning) Error() string { return join("; ", w.Problem, w.Remedy) }

// WarningOf returns an error as a warning. If the error ends in a Warning, that gives the remedy.
func WarningOf(err error) Warning {
	if inner, ok := errors.AsType[Warning](err); ok {
		if context, ends := strings.CutSuffix(err.Error(), inner.Error()); ends {
			return Warning{context + inner.Problem, inner.Remedy}
		}
	}
	return Warning{Problem: err.Error()}
}

// ParseWarnings converts the warnings of a plan or a device, whose packages write them as lines: "problem; remedy".
func ParseWarnings(lines ...string) []Warning {
	warnings := make([]Warning, len(lines))
	for i, line := range lines {
		warnings[i].Problem, warnings[i].Remedy, _ = strings.Cut(line, "; ")
	}
	return warnings
}

// UnmarshalJSON reads both forms: the object that the daemon sends, and the line that WriteJSON prints.
func (w *Warning) UnmarshalJSON(data []byte) error {
	var line string
	if json.Unmarshal(data, &line) == nil {
		*w = ParseWarnings(line)[0]
		return nil
	}
	type fields Warning
	return json.Unmarshal(data, (*fields)(w))
}

// PauseWarning is the first warning in the state Paused.
func PauseWarning(until time.Time) Warning {
	return Warnf("the kill switch is paused until %s, so new connections leave outside the tunnel and show", until.Format(time.TimeOnly)).
		Remedyf("'sudo pfshaper pause 0' ends that")
}

// Warn adds a warning to the report.
func (r *Report) Warn(w Warning) { r.Warnings = append(r.Warnings, w) }

// WarningLines returns each warning as one line. The result is never nil.
func (r *Report) WarningLines() []string {
	lines := make([]string, len(r.Warnings))
	for i, w := range r.Warnings {
		lines[i] = w.Error()
	}
	return lines
}

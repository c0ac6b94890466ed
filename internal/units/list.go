package units

import (
	"fmt"
	"strings"
)

// Some lists the first few names and counts the rest, so that a message stays short with thousands of them.
func Some(names []string) string {
	const shown = 5
	if len(names) <= shown {
		return strings.Join(names, ", ")
	}
	return fmt.Sprintf("%s and %d more", strings.Join(names[:shown], ", "), len(names)-shown)
}

package host

import (
	"os"
	"os/user"
	"strconv"
	"strings"
)

// mostMisses bounds the look-ups that find nothing, each of which may read the whole database again.
const mostMisses = 16

// lookUpUsers resolves names with one pass over a file in the format of /etc/passwd. For those that it lacks it asks
// the system, which in a build with cgo also knows the users of a directory service. A name that neither knows is left out.
func lookUpUsers(passwd string, names []string) map[string]uint32 {
	ids := map[string]uint32{}
	if len(names) == 0 {
		return ids
	}
	text, _ := os.ReadFile(passwd) // without it, the system may still know
	listed := map[string]string{}
	for line := range strings.Lines(string(text)) {
		if fields := strings.Split(strings.TrimSpace(line), ":"); len(fields) >= 7 && listed[fields[0]] == "" {
			listed[fields[0]] = fields[2]
		}
	}
	misses := 0
	for _, name := range names {
		number := listed[name]
		if number == "" && misses < mostMisses {
			if u, err := user.Lookup(name); err == nil {
				number = u.Uid
			} else {
				misses++
			}
		}
		if id, err := strconv.ParseUint(number, 10, 32); err == nil {
			ids[name] = uint32(id)
		}
	}
	return ids
}

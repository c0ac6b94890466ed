package status

// The packages that raise warnings do not know how the daemon was started. This file fits their words to the machine.

import (
	"regexp"
	"strings"
)

// Each pattern first matches text in double quotes, which is the user's and stays as it is.
const quoted = `"(?:[^"\\]|\\.)*"|`

var (
	rootCommand = regexp.MustCompile(quoted + `'pfshaperd |'pfshaper (?:demo|doctor|down|hold|invite|join|leave|lockdown|` +
		`pause|portal|quiet|rate|refresh|reload|revoke|selftest|setup|status|switch|ui|unload|up)\b`)
	daemonsName = regexp.MustCompile(quoted + `\b(?:the |this |another |no )?pfshaperd\b`)

	startsByHand  = regexp.MustCompile(`\b(?:start|restart|run) pfshaperd\b|'(?:sudo )?pfshaperd `)
	unloadsByHand = regexp.MustCompile(`'(?:sudo )?pfshaper unload[^']*'`)
)

func replaceUnquoted(pattern *regexp.Regexp, text string, replace func(match string) string) string {
	return pattern.ReplaceAllStringFunc(text, func(match string) string {
		if strings.HasPrefix(match, `"`) {
			return match
		}
		return replace(match)
	})
}

// WithSudo puts sudo before each command in a text that needs root.
func WithSudo(text string) string {
	return replaceUnquoted(rootCommand, text, func(command string) string { return "'sudo " + command[1:] })
}

// Reword fits a text to a machine with a role, or with none. Who has run setup or join has never heard of pfshaperd.
func Reword(role, text string) string {
	if role == "" {
		return WithSudo(text)
	}
	return replaceUnquoted(daemonsName, WithSudo(text), func(name string) string {
		if name == "pfshaperd" {
			return "the daemon"
		}
		return strings.TrimSuffix(name, "pfshaperd") + "daemon"
	})
}

// For returns the warning as it applies to a machine with a role, or with none. With one, up and down start and stop the daemon.
func (w Warning) For(role string) Warning {
	atFarEnd := strings.Contains(w.Remedy, "far end") || strings.Contains(w.Remedy, "both ends")
	switch {
	case role == "":
	case !startsByHand.MatchString(w.Remedy):
		w.Remedy = unloadsByHand.ReplaceAllString(w.Remedy, "'pfshaper down'")
	case !atFarEnd:
		w.Remedy = "run 'pfshaper up'"
	case role == RoleServer:
		w.Remedy = "run 'pfshaper up' on that member's machine"
	default:
		w.Remedy = "run 'pfshaper up' on the server"
	}
	return Warning{Problem: Reword(role, w.Problem), Remedy: Reword(role, w.Remedy)}
}

// Advise fits the report's words to its role.
func (r *Report) Advise() {
	for i, w := range r.Warnings {
		r.Warnings[i] = w.For(r.Role)
	}
	for i := range r.Peers {
		r.Peers[i].Unpaired = Reword(r.Role, r.Peers[i].Unpaired)
	}
}

package status

import (
	"cmp"
	"slices"

	"pfshaper/internal/units"
)

// The roles of a machine that has been set up or has joined.
const (
	RoleServer = "server"
	RoleClient = "client"
	RoleBox    = "box" // a client with a household behind it
)

// The values of Report.Connection, which only a client or a box has.
const (
	Connected   = "connected"
	Connecting  = "connecting"
	NoNetwork   = "no-network"
	Portal      = "portal" // the network wants a login
	Unreachable = "unreachable"
	Down        = "down"
	// Paused is one too.
)

// The causes of Unreachable.
const (
	Silent  = "silent"
	Refused = "refused"  // the server has proved itself by TLS, and ignores this machine's key
	NoCover = "no-cover" // its tunnel answers, and its daemon does not
)

// The ways by which a tunnel reaches its server.
const (
	ByUDP      = "udp"
	ByFallback = "udp-443"
	ByTLS      = "tls"
)

// Network is what a daemon says of a machine that has been set up or has joined.
type Network struct {
	Fault string `json:"fault,omitempty"` // why the machine is not as its record says

	// These are a client's.
	ServerName string   `json:"server_name,omitempty"`
	Server     string   `json:"server,omitempty"` // the address at which it last answered
	Way        string   `json:"way,omitempty"`
	Spares     []string `json:"spares,omitempty"`
	Cause      string   `json:"cause,omitempty"`       // of Unreachable
	LoginPage  string   `json:"login_page,omitempty"`  // of Portal; the network has named it, so it is untrusted
	PortalOpen bool     `json:"portal_open,omitempty"` // 'pfshaper portal' lets a program out

	// These are a box's.
	Devices  []Device `json:"devices,omitempty"`
	WayRound bool     `json:"way_round,omitempty"` // another router offers the devices one

	// These are a server's.
	Opened    []string `json:"opened,omitempty"`    // the chains of other firewalls that admit the tunnel
	Fallbacks []string `json:"fallbacks,omitempty"` // the ways that it takes beside ByUDP
}

// A Device is a machine behind a box.
type Device struct {
	Name    string `json:"name"` // as it has told DHCP; untrusted, and perhaps empty
	Address string `json:"address"`
	MAC     string `json:"mac"`
	Flow    string `json:"flow"` // whose schedule it has
}

// Works reports whether private traffic is shaped and, on a client, gets through.
func (r *Report) Works() bool {
	return r.State == Shaping && (r.Connection == "" || r.Connection == Connected)
}

// Serves reports whether the machine is a gateway, whose far ends are many people.
func (r *Report) Serves() bool { return r.Role == RoleServer || len(r.Peers) > 1 }

// CutOff reports whether a connection is that of a client which hears nothing from its server.
func CutOff(connection, cause string) bool {
	return slices.Contains([]string{Connecting, NoNetwork, Portal, Unreachable}, connection) && cause != NoCover
}

// CutOff reports whether this is such a client.
func (r *Report) CutOff() bool { return CutOff(r.Connection, r.network().Cause) }

func (r *Report) network() Network {
	if r.Live == nil || r.Network == nil {
		return Network{}
	}
	return *r.Network
}

// troubleVerdict judges a machine that has been set up or has joined, unless all is well with its connection.
// The detail is one sentence: whether anything leaks, why there is no traffic, and what helps.
func (r *Report) troubleVerdict() (v Verdict, troubled bool) {
	const held = "Nothing leaks, and traffic is held "
	n := r.network()
	server := cmp.Or(units.Text(n.ServerName), "the server")
	switch {
	case r.Role == "":
		return v, false
	case r.Paused:
		return Verdict{Bad, "PAUSED", "Paused: new connections are not covered",
			"The sites that you visit and your look-ups show, since the kill switch is paused; 'sudo pfshaper pause 0' ends that."}, true
	case r.State == Off && r.Role == RoleServer:
		return Verdict{Bad, "DOWN", "Down: this server covers nobody", "Its daemon is not running; 'sudo pfshaper up' starts it."}, true
	case r.State == Off:
		return Verdict{Bad, "DOWN", "Down: your traffic shows", "Your traffic shows, since pfshaper is switched off; 'sudo pfshaper up' covers it again."}, true
	case n.WayRound:
		return Verdict{Bad, "EXPOSED", "Exposed: another router offers a way round",
			"The devices' traffic can leak, since another router on their network offers them a way out; the first warning says what to turn off."}, true
	case r.State == Exposed:
		return Verdict{Bad, "EXPOSED", "Exposed: traffic may leak",
			"Traffic may leak, for the reason that the first warning gives; 'sudo pfshaper up' tries to mend that."}, true
	case r.Live == nil:
		return Verdict{Bad, "BLOCKED", "Blocked: the daemon has stopped",
			held + "because the daemon is not running or does not answer; 'sudo pfshaper up' starts it."}, true
	case n.PortalOpen:
		return Verdict{Partial, "logging in", "Logging in to this network",
			"Only the program that 'sudo pfshaper portal' has started shows, and all other traffic is held until you have logged in there."}, true
	case r.Connection == NoNetwork:
		return Verdict{Partial, "no network", "No network",
			held + "because this machine is on no network; connect to one, and cover resumes by itself."}, true
	case r.Connection == Portal:
		return Verdict{Partial, "login needed", "This network wants a login",
			held + "because this network wants a login; 'sudo pfshaper portal' opens its page."}, true
	case r.State == Blocked:
		return Verdict{Bad, "BLOCKED", "Blocked: traffic cannot be covered",
			held + "for the reason that the first warning gives; 'sudo pfshaper doctor' says more."}, true
	case r.Connection == Unreachable && n.Cause == Refused:
		return Verdict{Bad, "KEY REFUSED", "The server refuses this machine",
			held + "because " + server + " no longer takes this machine's key; get a new invitation, and run 'sudo pfshaper join FILE'."}, true
	case r.Connection == Unreachable && n.Cause == NoCover:
		return Verdict{Bad, "SERVER DOWN", "The server sends no cover",
			"What you send is covered but any reply would show, because " + server + " answers without its daemon; run 'sudo pfshaper up' there."}, true
	case r.Connection == Unreachable:
		return Verdict{Bad, "UNREACHABLE", "The server is unreachable",
			held + "because " + server + " does not answer from this network; 'sudo pfshaper down' gets you online, without cover."}, true
	case r.Connection == Connecting:
		return Verdict{Unknown, "connecting", "Connecting", held + "until " + server + " answers; that can take half a minute."}, true
	}
	return v, false
}

// Explain returns one sentence on a client's connection, and nothing on any other machine that is well.
func (r *Report) Explain() string {
	if v, troubled := r.troubleVerdict(); troubled {
		return v.Detail
	}
	if r.Connection != Connected {
		return ""
	}
	n := r.network()
	way := map[string]string{ByFallback: ", by UDP port 443", ByTLS: ", by TLS on port 443"}[n.Way]
	if len(r.Warnings) > 0 {
		return "Traffic goes through " + units.Text(n.ServerName) + way + ", but see the warnings."
	}
	return "Nothing leaks, and traffic goes through " + units.Text(n.ServerName) + way + "."
}

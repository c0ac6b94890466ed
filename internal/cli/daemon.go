package cli

import "github.com/spf13/pflag"

// The command line of pfshaperd is declared here, because two programs need it: the daemon parses it, and
// pfshaper writes the daemon's man page and answers its shell completion, which keeps cobra out of the daemon.

// DaemonUsage is the usage line of pfshaperd.
const DaemonUsage = "pfshaperd --iface NAME [FLAGS]"

// DaemonHelp says what pfshaperd does.
const DaemonHelp = `Hides when and how much this host sends on an interface. Each flow sends frames of one size on a
fixed schedule, real or dummy. It protects best inside a tunnel, with pfshaperd at both ends:

  sudo pfshaperd --iface wg0 --rate 10mbit

SIGINT and SIGTERM remove everything. SIGHUP reads the configuration again. SIGUSR2 exits for a
restart, and leaves private traffic blocked until then, as a crash does.`

// DaemonFlags are the values of pfshaperd's flags.
type DaemonFlags struct {
	Iface, Config, Rate, MaxDelay, Host, LogFormat string
	Lockdown, Wait, Batched                        bool
}

// Declare adds the daemon's flags to flags. Parsing them fills d.
func (d *DaemonFlags) Declare(flags *pflag.FlagSet) {
	flags.StringVar(&d.Iface, "iface", "", "the interface to shape, by its `NAME`")
	flags.StringVar(&d.Config, "config", "", "the configuration `FILE` (default /etc/pfshaper/NAME.toml, if it exists)")
	flags.StringVar(&d.Rate, "rate", "", "the `RATE` that the flows share, such as 10mbit (default 20mbit; a tunnel has no default)")
	flags.StringVar(&d.MaxDelay, "max-delay", "", "the deadline on the mean delay, a `TIME` such as 20ms (the default)")
	flags.BoolVar(&d.Lockdown, "lockdown", false, "keep private traffic blocked after SIGINT or SIGTERM, until 'pfshaper unload'")
	flags.BoolVar(&d.Batched, "batched", false, "allow rates at which frames leave in batches, whose gaps show when this host is busy")
	flags.StringVar(&d.Host, "host", "", "this host's `NAME` in a file that several hosts share (default: the host name)")
	flags.BoolVar(&d.Wait, "wait", false, "wait for an interface that does not exist yet")
	flags.StringVar(&d.LogFormat, "log-format", "text", "the log's `FORMAT`: text or json")
}

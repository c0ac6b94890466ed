package host

import (
	"errors"
	"io/fs"

	"pfshaper/internal/linux/rundir"
	"pfshaper/policy"
)

// ConfigPath is where an interface's configuration is, unless the user names a file.
func ConfigPath(iface string) string { return "/etc/pfshaper/" + iface + ".toml" }

// LoadConfig reads the file at path or, with none, the interface's own. If that does not exist it returns the defaults.
func LoadConfig(path, iface string) (config *policy.Config, fromFile bool, err error) {
	if path != "" {
		config, err = policy.Load(path)
		return config, true, err
	}
	if rundir.CheckName(iface) == nil {
		if config, err = policy.Load(ConfigPath(iface)); !errors.Is(err, fs.ErrNotExist) {
			return config, true, err
		}
	}
	config, err = policy.Parse("", nil)
	return config, false, err
}

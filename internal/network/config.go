package network

import (
	"errors"
	"io/fs"

	"pfshaper/internal/linux/host"
	"pfshaper/internal/linux/rundir"
	"pfshaper/internal/network/record"
	"pfshaper/policy"
)

// LoadConfig is host.LoadConfig for an interface that may have a record. The file is then laid over the record's settings.
func LoadConfig(path, iface string) (config *policy.Config, fromFile bool, err error) {
	var r *record.Record
	if path == "" && rundir.CheckName(iface) == nil {
		if r, err = record.Of(iface); err != nil {
			return nil, false, err
		}
	}
	if r == nil {
		return host.LoadConfig(path, iface)
	}
	config, err = ConfigOf(r, host.ConfigPath(iface))
	return config, false, err // the record stands in for a file that is emptied or removed
}

// ConfigOf returns a record's settings, under those of the administrator's file if that exists.
func ConfigOf(r *record.Record, path string) (*policy.Config, error) {
	config, err := policy.LoadOver(r.Settings(), path)
	if errors.Is(err, fs.ErrNotExist) {
		return policy.ParseOver(r.Settings(), "", nil)
	}
	return config, err
}

package setup

import (
	"fmt"

	"pfshaper/internal/network/record"
)

const networkManagerDir = "/etc/NetworkManager/conf.d"

func networkManagerPath(r *record.Record) string {
	return networkManagerDir + "/zz-pfshaper-" + r.Iface + ".conf"
}

// quietNetworkManager keeps NetworkManager off the tunnel. On a client it also turns the check of connectivity off:
// that is bound to the uplink, so the kill switch stops it, and the desktop would take the machine for offline.
func (c *change) quietNetworkManager(r *record.Record) error {
	if !c.exists(networkManagerDir) {
		return nil
	}
	text := fmt.Sprintf("# Written by pfshaper, and removed by 'pfshaper leave'.\n[device-pfshaper-%s]\nmatch-device=interface-name:%[1]s\nmanaged=0\n", r.Iface)
	if r.Client != nil {
		text += "\n[connectivity]\nenabled=false\n"
	}
	if c.text(networkManagerPath(r)) == text {
		return nil
	}
	err := c.write(networkManagerPath(r), text)
	c.reloadNetworkManager()
	return err
}

func (c *change) releaseNetworkManager(r *record.Record) error {
	if !c.exists(networkManagerPath(r)) {
		return nil
	}
	err := c.remove(networkManagerPath(r))
	c.reloadNetworkManager()
	return err
}

func (c *change) reloadNetworkManager() {
	if c.Has("nmcli") {
		_ = c.run("nmcli", "general", "reload", "conf") // one that does not run reads the file when it starts
	}
}

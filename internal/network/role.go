package network

import "pfshaper/internal/network/record"

// RoleAt returns the role of the set-up whose tunnel is iface, or of this machine's for "". Without one it returns "".
func RoleAt(iface string) string {
	r, _ := record.Store{}.Find(record.Namespace()) // the commands that need a damaged one say so
	if r == nil || iface != "" && iface != r.Iface {
		return ""
	}
	return RoleOf(r)
}

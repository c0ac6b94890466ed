package probe

import "github.com/vishvananda/netlink"

// ipsecProgram counts the outer addresses to which a device's policies lead.
func ipsecProgram(policies []netlink.XfrmPolicy, ifid int) (p program) {
	ends := map[string]bool{}
	for _, rule := range policies {
		if rule.Ifid != ifid || rule.Dir != netlink.XFRM_DIR_OUT {
			continue
		}
		for _, step := range rule.Tmpls {
			p.Compresses = p.Compresses || step.Proto == netlink.XFRM_PROTO_COMP
			if step.Mode != netlink.XFRM_MODE_TRANSPORT {
				ends[step.Dst.String()] = true
			}
		}
	}
	p.oneFarEnd = len(ends) <= 1
	return p
}

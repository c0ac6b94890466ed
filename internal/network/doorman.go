package network

import (
	"time"

	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"
)

// quietTime is how long a client must have sent nothing before its session may be forgotten.
const quietTime = 4 * time.Second

// A doorman keeps a client's clock from locking it out of a server.
//
// WireGuard drops a handshake whose time is not later than that peer's last, and a client cannot set its clock from
// behind its kill switch. So while handshakes arrive and come to nothing, the server forgets the sessions of the peers
// that are silent, and their times with them. Whoever replays a handshake then gets an answer, but no session.
type doorman struct {
	arrived uint64
	peers   map[wgtypes.Key]visitor
}

type visitor struct {
	received  int64
	heard     time.Time
	handshake time.Time
}

// step takes the count of the handshakes that have arrived, and returns the peers to forget.
func (d *doorman) step(now time.Time, arrived uint64, peers []wgtypes.Peer) (forget []string) {
	refused := int64(arrived) - int64(d.arrived)
	if arrived < d.arrived { // the table has been loaded anew
		refused = int64(arrived)
	}
	known := make(map[wgtypes.Key]visitor, len(peers))
	for _, p := range peers {
		v, seen := d.peers[p.PublicKey]
		if !seen || p.ReceiveBytes != v.received {
			v.received, v.heard = p.ReceiveBytes, now
		}
		if !p.LastHandshakeTime.Equal(v.handshake) {
			v.handshake = p.LastHandshakeTime
			refused--
		}
		known[p.PublicKey] = v
	}
	d.arrived, d.peers = arrived, known
	for _, p := range peers {
		if v := known[p.PublicKey]; refused > 0 && v.received > 0 && now.Sub(v.heard) >= quietTime {
			forget = append(forget, p.PublicKey.String())
		}
	}
	return forget
}

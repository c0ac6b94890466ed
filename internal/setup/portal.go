package setup

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"pfshaper/internal/daemon/admin"
	"pfshaper/internal/status"
)

// portalPeriod is how often the opening is looked at, to tell the user when it has ended.
const portalPeriod = 500 * time.Millisecond

// Portal lets the programs of network.PortalGroup past the kill switch while run runs, or until the tunnel is back.
// run gets the address of the login page. Like a pause, it writes no file and takes no lock.
func (m *Machine) Portal(ctx context.Context, run func(ctx context.Context, page string) error) error {
	r, err := m.find()
	if err != nil {
		return err
	}
	if r == nil || r.Client == nil || r.Down {
		return errors.New("no kill switch is in the way here, so open the login page as usual")
	}
	seen, err := m.setPortal(r.Iface, true)
	if err != nil {
		return err
	}
	if !seen.Network.PortalOpen {
		return errors.New("the tunnel works, so this network needs no login, and nothing was opened")
	}
	page := seen.Network.LoginPage
	if page == "" { // a network that wants a login answers any request with its page
		page = "http://" + serverAsHost(r.Client.Endpoint) + "/"
	}
	m.sayf("This one program may now reach the local network, and its traffic shows. All else stays blocked.")

	ended := make(chan error, 1)
	go func() { ended <- run(ctx, page) }()
	for watch := time.Tick(portalPeriod); ; {
		select {
		case err := <-ended:
			_, trouble := m.setPortal(r.Iface, false)
			return errors.Join(err, trouble)
		case <-watch:
			if seen, err := m.Status(r.Iface); err == nil && seen.Connection == status.Connected {
				m.sayf("The tunnel is back, and the opening has ended. You can close the program.")
				watch = nil
			}
		}
	}
}

func (m *Machine) setPortal(iface string, open bool) (*status.Report, error) {
	answer, err := m.Ask(iface, admin.Request{Op: admin.Portal, Open: open})
	if err != nil {
		return nil, fmt.Errorf("%w; 'sudo pfshaper up' starts it", err)
	}
	if answer.Report == nil {
		return nil, errors.New(answer.Error)
	}
	return answer.Report, nil
}

func serverAsHost(a netip.Addr) string {
	if a.Is6() {
		return "[" + a.String() + "]"
	}
	return a.String()
}

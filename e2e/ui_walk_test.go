//go:build browser

package e2e

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/browser/pagetest"
	"pfshaper/internal/check/netlab/labtest"
)

// serverAndClient returns two machines, of which the server is set up and the client has its invitation in /run/invite.
func serverAndClient(t *testing.T, name string) (k kitchen, server, client *machine) {
	k = newKitchen(t)
	newNameServer(t, k.nat, serverAddress)
	newNameServer(t, k.web, web4)
	server, client = newMachine(t, web4).boot(k.server, idleInit), newMachine(t, natAddress).boot(k.client, idleInit)
	server.run("pfshaper setup --address %s --rate 20mbit", serverName)
	client.run("cat >/run/invite <<'END'\n%sEND", server.run("pfshaper invite %s", name))
	return k, server, client
}

// openPage runs 'pfshaper ui' as sudo would for the user nobody, and shows its page.
func (m *machine) openPage() pagetest.Tab {
	m.Helper()
	cmd := exec.Command("nsenter", "--target", strconv.Itoa(m.first.PID()), "--mount", "--pid", "--uts",
		"bash", "-ec", "test -e /etc/test-machine; exec pfshaper ui")
	cmd.Env = []string{"PATH=" + filepath.Dir(labtest.Binaries(m).Tool) + ":" + os.Getenv("PATH"), "SUDO_UID=65534", "BROWSER=/run/chromium"}
	out := labtest.Must(cmd.StdoutPipe())(m)
	ui := labtest.Must(m.host.Start(cmd))(m)
	m.Cleanup(func() {
		if m.Failed() {
			m.Logf("pfshaper ui said:\n%s", ui.Log())
		}
	})
	var url string
	labtest.Must(fmt.Fscanln(out, &url))(m)
	page := pagetest.Open(m.T, m.first.PID())
	page.Visit(url)
	return page
}

// seesCover allows for warnings, which a machine under load has.
func seesCover(page pagetest.Tab) {
	page.Helper()
	page.SeesOnly(".direction .badge", "Covered|Covered")
}

func named(button string) string { return fmt.Sprintf("[data-name=%q]", button) }

// forExperts matches what a joined machine must not tell its user.
var forExperts = regexp.MustCompile(`pfshaperd|unload|'pfshaper (up|down|portal|status|doctor|reload|hold|quiet|pause|join)`)

// inspect looks at one state, on the page and in the commands. It returns what status says.
func (m *machine) inspect(page pagetest.Tab, state string) string {
	m.Helper()
	page.Look(state)
	page.Lacks("body", "pfshaperd", "unload", "slot", "clock_cpu", "not what you do")
	status, doctor := m.try("pfshaper status").Out, m.try("pfshaper doctor --iface cover0").Out
	if found := forExperts.FindString(status + doctor); found != "" {
		m.Errorf("%s, status or doctor says %q:\n%s\n%s", state, found, status, doctor)
	}
	return status
}

// wantHeld checks a state in which nothing is heard from the server.
func (m *machine) wantHeld(page pagetest.Tab, state string) {
	m.Helper()
	page.Sees("#detail", "Nothing leaks, and traffic is held")
	said := m.inspect(page, state) + page.Eval(`document.querySelector("#warnings").textContent`)
	if claim := regexp.MustCompile(`is visible|not shaped|stand out|no cover comes back|vanishing`).FindString(said); claim != "" {
		m.Errorf("%s, it says %q:\n%s", state, claim, said)
	}
	page.SeesOnly("#level button", "")
}

const dropAll = "chain through { type filter hook forward priority filter; policy drop; }"

func TestBrowserPageOfATraveller(t *testing.T) {
	k, _, laptop := serverAndClient(t, "laptop")
	laptop.run("pfshaper join /run/invite --cover on-demand --up 1mbit --down 4mbit")
	page := laptop.openPage()
	seesCover(page)
	page.SeesOnly("#verdict button", "Switch off…")
	conn := labtest.Must(netlab.Dial(t.Context(), k.client, k.web, netlab.At(web4, 443)))(t)
	labtest.Check(t, conn.Download(labtest.Context(t, time.Minute), 1e6))
	conn.Close()
	page.Sees("#holds", "begun by tcp "+web4+":443")
	page.Press(named("hold-10m"))
	page.Sees("#level .big", "Full rate, ")
	laptop.inspect(page, "connected")
	page.Press(named("end-hold"))
	page.Sees("#level .note", "runs to its end")

	laptop.run("pfshaper pause 5m")
	page.Sees("footer", "the sites that you visit")
	page.SeesOnly("figure", "")
	laptop.inspect(page, "paused")
	page.Press(named("end-pause"))
	seesCover(page)

	laptop.run(`pfshaper status --json | sed -n 's/.*"pid": \([0-9]*\).*/\1/p' | xargs kill -STOP`)
	page.Press(named("hold-1h"))
	page.Sees(".note", "Asking for the full rate")
	page.Sees("#title", "the daemon has stopped")
	laptop.wantHeld(page, "frozen")
	page.Press(named("up"))
	page.Sees(".note", "Starting it again")
	seesCover(page)
	page.SeesOnly("#verdict .note", "")

	script(t, k.nat, "nft 'table ip hotel { %s; }'", dropAll)
	page.Sees("#title", "The server is unreachable")
	laptop.wantHeld(page, "unreachable")
	page.Press(named("down"))
	page.Press("#ask-yes")
	page.Sees("#title", "Down: your traffic shows")
	page.SeesOnly("#verdict button", "Switch on")
	page.SeesOnly("#warnings", "")
	labtest.Check(t, exchange(t, k.client, k.nat, natAddress, 8080, tunnelPatience))
	laptop.inspect(page, "down")
	page.Press(named("up"))
	page.Sees("#title", "The server is unreachable")
	laptop.wantHeld(page, "started-unreachable")

	visited := serveLoginPage(t, k)
	page.Sees("#title", "This network wants a login")
	laptop.wantHeld(page, "portal")
	labtest.Check(t, exec.Command("sh", "-c", `for d in /etc/chromium* /etc/fonts; do cp -a "$d" "$0/etc"; done; chmod 755 "$0/etc"`, laptop.disk).Run())
	laptop.run(`printf '#!/bin/sh\nHOME=${1#*=} exec %s --headless --no-sandbox --disable-gpu --remote-debugging-port=0 "$@"\n' >/run/chromium
		chmod 755 /run/chromium`, labtest.Program(t, "chromium"))
	page.Press(named("login"))
	page.Sees("#title", "Logging in")
	select {
	case <-visited:
	case <-time.After(time.Minute):
		t.Fatalf("no browser has come to the login page. The live page says:\n%s", page.Text("body"))
	}
	laptop.inspect(page, "logging-in")
	script(t, k.nat, "nft delete table ip hotel")
	seesCover(page)
}

// serveLoginPage has the NAT box answer every web request with its own page. The channel tells of a browser there.
func serveLoginPage(t *testing.T, k kitchen) <-chan bool {
	visited := make(chan bool, 100)
	var listener net.Listener
	labtest.Check(t, k.nat.Do(func() (err error) {
		listener, err = net.Listen("tcp4", ":80")
		return err
	}))
	hotel := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/login" {
			http.Redirect(w, r, "http://"+natAddress+"/login", http.StatusFound)
		} else if strings.Contains(r.UserAgent(), "Chrome") {
			visited <- true
		}
	})}
	go func() { _ = hotel.Serve(listener) }() // It ends with the test.
	t.Cleanup(func() { hotel.Close() })
	script(t, k.nat, `nft 'table ip hotel { chain in { type nat hook prerouting priority dstnat; iifname "eth0" tcp dport 80 redirect; }; }'`)
	return visited
}

// A family has a box that has joined, with devices that have asked it for their addresses.
type family struct {
	kitchen
	gateway, box *machine
	devices      map[string]*netlab.Host
}

const speakersMAC = "02:00:00:00:77:20"

func newFamily(t *testing.T, options string) (h family) {
	labtest.Program(t, "dnsmasq")
	labtest.Program(t, "busybox")
	h.kitchen, h.gateway, h.box = serverAndClient(t, "home")
	h.devices = map[string]*netlab.Host{}
	names := []string{"kitchen-speaker", "anas-phone", "bens-macbook", "living-room-tv", "visitors-phone"}
	var ports []string
	for i, name := range names {
		h.devices[name], ports = labtest.Must(h.lab.Host())(t), append(ports, fmt.Sprint("port", i))
		labtest.Check(t, netlab.Connect(linkEnd(h.client, ports[i]), linkEnd(h.devices[name], netlab.Eth)))
	}
	script(t, h.devices[names[0]], "ip link set eth0 address %s", speakersMAC)
	labtest.Check(t, errors.Join(h.client.Bridge("lan0", ports[:4]...), h.client.Bridge("guest0", ports[4])))
	h.box.run("pfshaper join /run/invite --lan lan0,weight=2 --lan guest0,weight=0.5 --apart %s,weight=0.5 %s", speakersMAC, options)

	configure := filepath.Join(t.TempDir(), "configure")
	labtest.Check(t, os.WriteFile(configure, []byte(`#!/bin/sh
[ "$1" != bound ] || { ip address add "$ip/$mask" dev eth0; ip route add default via "$router"; }`), 0o700))
	for name, device := range h.devices {
		script(t, device, "busybox udhcpc -i eth0 -f -q -n -t 15 -T 2 -s %s -x hostname:%s", configure, name)
	}
	return h
}

func TestBrowserPageOfAHouseholdAndItsServer(t *testing.T) {
	h := newFamily(t, "--hours 00:00-23:59 --up 3mbit --down 4mbit")
	page := h.box.openPage()
	seesCover(page)
	for title, device := range map[string]string{"Network lan0": "bens-macbook", "Network guest0": "visitors-phone", "Set apart": "kitchen-speaker"} {
		page.Await(fmt.Sprintf(`[...document.querySelectorAll("#parts section")].find(e => e.innerText.startsWith(%q))?.innerText`, title), device)
	}
	page.Sees("#parts h3", "% of the rate")
	page.Sees("#level", "00:00-23:59")
	h.box.inspect(page, "household")

	h.gateway.run("pfshaper invite 'Zoë <b>' --data-cap 200GB/month")
	page = h.gateway.openPage()
	page.Sees("#peers h2", "1 online")
	page.Sees("#peers tbody", "Zoë <b>")
	page.Sees("#peers tbody", "of 200 GB")
	page.SeesOnly("#verdict button", "")
	page.TabTo("#filter")
	page.Do(chromedp.KeyEvent("online"))
	page.Sees("#range", "1 to 1 of 1")
	page.Eval(`document.querySelector("#filter").value = ""`)
	page.Sees("#range", "1 to 2 of 2")
	h.gateway.inspect(page, "server")

	h.gateway.run("pfshaper invite home --data-cap 100GB/month; pfshaper down")
	page.Sees("#title", "this server covers nobody")
	h.gateway.inspect(page, "server-down")
	// Caps count as spent if their file is damaged, which is quicker than to spend one.
	h.gateway.write("lib/pfshaper/cover0.members", "damaged")
	page.Press(named("up"))
	page.Sees("#peers tbody", "its data cap, spent until")
	h.gateway.inspect(page, "server-spent")

	member := h.box.openPage()
	member.Sees("#level", "data cap is spent")
	member.SeesOnly("#level button", "")
	h.box.inspect(member, "member-spent")
}

//go:build vm

package e2e

import (
	"strings"
	"testing"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

// startDocker starts Debian's Docker with its default firewall, and makes an image of busybox.
func (m *machine) startDocker() {
	m.Helper()
	m.run(`systemctl start docker
		mkdir -p /run/image/bin; cp /usr/bin/busybox /run/image/bin; tar -c -C /run/image . | docker import - busybox`)
}

// inContainer is completed by Docker's options, and by an applet of busybox with its arguments.
const inContainer = "docker run --rm %s busybox /bin/busybox %s"

// Docker closes the forward chain only if it is the one that turns forwarding on, so the order matters.
func TestSetupBesideDocker(t *testing.T) {
	needExtra(t, "docker", "/usr/bin/dockerd")
	for _, first := range []string{"Docker", "pfshaper"} {
		t.Run(first+" first", func(t *testing.T) {
			d := newDeployment(t)
			defer d.explain()
			stranger := labtest.Must(netlab.NewProbe(d.nat, d.web, netlab.At(web4, 4001)))(t)
			d.serverMachine.run("sysctl -w net.ipv4.ip_forward=1")
			labtest.Check(t, stranger.Reach(t.Context(), tunnelPatience)) // the control
			d.serverMachine.run("sysctl -w net.ipv4.ip_forward=0")
			wantNoWayThrough := func(when string) {
				t.Helper()
				if passed := wireAt(t, d.web, func() { defer stranger.Stream(10, 100)(); aWhile() }).ToPort(4001); len(passed) > 0 {
					t.Errorf("%s, the server forwarded %d packets of a stranger", when, len(passed))
				}
			}

			if first == "pfshaper" {
				d.join()
				wantNoWayThrough("before Docker starts")
			}
			for _, m := range d.both() {
				m.startDocker()
			}
			if first == "Docker" {
				d.join()
			}
			d.wantCovered("beside Docker", serverAddress)
			wantNoWayThrough("beside Docker")
			wantText(t, "the server's rules", d.serverMachine.run("iptables -S FORWARD"), "-P FORWARD DROP")
			d.wantServersContainerReached()
			d.wantLaptopsContainersCovered()
		})
	}
}

// wantServersContainerReached checks that a container reaches out, and is reached at its published port alone.
func (d *deployment) wantServersContainerReached() {
	d.Helper()
	const lookUp = "/bin/busybox nslookup -type=a server.example."
	d.serverMachine.run(inContainer, "--detach --name web --publish 8080:80", "httpd -f -h /bin")
	wantText(d.T, "the container's lookup", d.serverMachine.run("docker exec web "+lookUp), web4)
	const fetch = "busybox timeout 5 busybox wget -q --spider http://"
	script(d.T, d.nat, "%s%s:8080/busybox", fetch, serverAddress)
	d.serverMachine.run("docker exec web /bin/busybox httpd -p 81 -h /bin; %s172.17.0.2:81/busybox", fetch)
	script(d.T, d.nat, "! %s172.17.0.2:81/busybox", fetch)
}

// wantLaptopsContainersCovered asks for names from the default bridge, and through Docker's own resolver.
func (d *deployment) wantLaptopsContainersCovered() {
	d.Helper()
	d.laptop.run("docker network create own")
	d.laptop.run(inContainer, "--detach --name db --network own", "sleep 1000")
	up, _ := d.watch(d.T, func() {
		for _, network := range []string{"bridge", "own"} {
			name := network + ".example."
			wantText(d.T, "the lookup of "+name, d.laptop.run(inContainer, "--network "+network, "nslookup -type=a "+name), web4)
			if d.hotel.saw(name) {
				d.Errorf("%s reached the hotel's resolver", name)
			}
		}
		address := strings.TrimSpace(d.laptop.run("docker inspect -f '{{.NetworkSettings.Networks.own.IPAddress}}' db"))
		wantText(d.T, "the lookup of a container", d.laptop.run("docker exec db /bin/busybox nslookup -type=a db."), address)
		d.laptop.run("docker exec db /bin/busybox ping -c 1 -W 10 %s", web4)
	})
	expectConstant(d.T, "with containers", up, wgFrameSize(serverAddress), tunnelSlots())
}

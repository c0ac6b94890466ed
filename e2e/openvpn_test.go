package e2e

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"
	"time"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

func TestOpenVPNAcrossRekey(t *testing.T) {
	const mtu = 1400
	p, dir := labtest.Pair(t), t.TempDir()
	openvpn, openssl := labtest.Program(t, "openvpn"), labtest.Program(t, "openssl")
	// Both ends show the same certificate, and know it by its fingerprint.
	fingerprint := script(t, p.Near, `cd %q
		%[2]s req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test -keyout key -out cert
		%[2]s x509 -in cert -noout -fingerprint -sha256 | cut -d= -f2`, dir, openssl)
	start := func(h *netlab.Host, own string) *netlab.Process {
		cmd := exec.Command(openvpn, strings.Fields(fmt.Sprintf(`--dev tun0 --tun-mtu %d --disable-dco --cert cert --key key
			--peer-fingerprint %s --data-ciphers AES-256-GCM --reneg-sec 2 --verb 3 --log /dev/stderr %s`, mtu, fingerprint, own))...)
		cmd.Dir = dir
		process := labtest.Must(h.Start(cmd))(t)
		t.Cleanup(func() {
			if t.Failed() {
				t.Log(process.Log())
			}
		})
		return process
	}
	await := func(process *netlab.Process, words string) {
		labtest.Eventually(t, tunnelPatience, func() error {
			if !strings.Contains(process.Log(), words) {
				return fmt.Errorf("OpenVPN has not said %q", words)
			}
			return nil
		})
	}
	server := start(p.Far, "--tls-server --dh none --ifconfig "+netlab.FarInner4+" "+netlab.NearInner4)
	await(server, "link local")
	client := start(p.Near, "--tls-client --remote "+netlab.Far4+" --ifconfig "+netlab.NearInner4+" "+netlab.FarInner4)
	await(client, "Sequence Completed")
	await(server, "Sequence Completed")
	probe := reachingProbe(t, p.Near, p.Far, netlab.At(netlab.FarInner4, 4000))
	labtest.Shape(t, p.Near, "tun0", tunnelConfig(mtu))

	// The first byte holds the opcode, and in its low three bits the key's number.
	isData := func(f netlab.Frame) bool {
		payload := f.Headers().Payload
		return len(payload) > 0 && (payload[0]>>3 == 6 || payload[0]>>3 == 9)
	}
	var frames netlab.Frames
	answers := wireAt(t, p.Near, func() {
		frames = wireAt(t, p.Far, func() {
			aWhile()
			expectCarried(t, probe, func() { time.Sleep(5 * time.Second) })
		}).Where(isData)
	}).Where(isData)

	keys := map[byte]bool{}
	for _, f := range frames {
		keys[f.Headers().Payload[0]&7] = true
	}
	if len(keys) < 2 {
		t.Fatalf("the capture shows %d keys, so there was no rekey", len(keys))
	}
	expectConstant(t, "OpenVPN's data", frames, max(frames[0].Len, mtu), tunnelSlots())
	if len(answers) > 0 {
		t.Errorf("the stock peer answered the dummies: frames by size %v", answers.Sizes())
	}
}

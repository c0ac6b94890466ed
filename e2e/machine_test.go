package e2e

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/net/dns/dnsmessage"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

// A machine is a host with files and processes of its own, for the commands that write to /etc.
// Its /etc and /var/lib are folders of the test, and outlast a reboot. Its /run is empty at each boot.
type machine struct {
	*testing.T
	disk  string
	host  *netlab.Host
	first *netlab.Process // its process 1, with whose end all the others end
}

// idleInit stands in for systemd: it reaps orphans, and ends when the lab closes.
const idleInit = `exec bash -c 'trap exit TERM; sleep 100000 & wait'`

func newMachine(t *testing.T, resolver string) *machine {
	t.Helper()
	labtest.Program(t, "nsenter")
	m := &machine{T: t, disk: t.TempDir()}
	out, err := exec.Command("sh", "-ec", `cd "$0"; mkdir etc lib
		for file in passwd group alternatives ld.so.cache protocols services os-release; do
			[ ! -e /etc/$file ] || cp -a /etc/$file etc
		done
		touch etc/test-machine`, m.disk).CombinedOutput()
	if err != nil {
		t.Fatalf("make a machine's files: %v\n%s", err, out)
	}
	if resolver != "" {
		m.write("etc/resolv.conf", "nameserver "+resolver+"\n")
	}
	return m
}

func (m *machine) write(name, text string) {
	m.Helper()
	labtest.Check(m, os.MkdirAll(filepath.Dir(filepath.Join(m.disk, name)), 0o755))
	labtest.Check(m, os.WriteFile(filepath.Join(m.disk, name), []byte(text), 0o600))
}

// boot mounts the machine's files on a host, and ends with the given shell commands.
func (m *machine) boot(h *netlab.Host, init string) *machine {
	m.Helper()
	cmd := exec.Command("sh", "-ec", `mount -t proc proc /proc; mount -t tmpfs -o mode=755 run /run
		mount -o bind "$0/lib" /var/lib; mount -o bind "$0/etc" /etc; touch /run/mounted
		`+init, m.disk)
	// With Unshareflags, Go makes every mount private before the shell runs.
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWPID, Unshareflags: syscall.CLONE_NEWNS | syscall.CLONE_NEWUTS}
	m.host, m.first = h, labtest.Must(h.Start(cmd))(m)
	first := m.first
	m.Cleanup(func() { first.Stop(syscall.SIGKILL) })
	labtest.Eventually(m, tunnelPatience, func() error {
		if _, err := os.Stat(fmt.Sprintf("/proc/%d/root/run/mounted", first.PID())); err != nil {
			return fmt.Errorf("the machine did not boot: %w\n%s", err, first.Log())
		}
		return nil
	})
	return m
}

// try runs shell commands on the machine. They refuse to run unless they see its own /etc.
func (m *machine) try(format string, args ...any) netlab.Result {
	m.Helper()
	cmd := exec.Command("nsenter", "--target", strconv.Itoa(m.first.PID()), "--mount", "--pid", "--uts",
		"bash", "-ec", "test -e /etc/test-machine; "+fmt.Sprintf(format, args...))
	cmd.Env = []string{"PATH=" + filepath.Dir(labtest.Binaries(m).Tool) + ":" + os.Getenv("PATH")}
	return labtest.Must(labtest.Must(m.host.Start(cmd))(m).Wait(5 * time.Minute))(m)
}

// run is try for commands that must succeed. It returns their standard output.
func (m *machine) run(format string, args ...any) string {
	m.Helper()
	result := m.try(format, args...)
	if result.Code != 0 {
		m.Fatalf("exit code %d from: %s\n%s%s", result.Code, fmt.Sprintf(format, args...), result.Out, result.Err)
	}
	return result.Out
}

// state lists all that the commands may change. Files carry their inode, so that a rewrite shows too.
func (m *machine) state() string {
	m.Helper()
	return m.run(`find /etc /var/lib -type d | sort; find /etc /var/lib ! -type d | sort | xargs stat -c '%%n %%i %%a %%s'
		nft --stateless list ruleset 2>/dev/null; ip -o link | cut -d: -f1,2; ip -o address | cut -d'\' -f1
		for family in -4 -6; do ip $family rule; ip $family route; done
		sysctl net.ipv4.conf net.ipv6.conf 2>/dev/null | grep -v cover0
		grep -lxE 'pfshaperd|wireguard-go' /proc/[0-9]*/comm 2>/dev/null || true`)
}

func (m *machine) wantState(when, want string) {
	m.Helper()
	labtest.Eventually(m, 5*time.Second, func() error {
		if got := m.state(); got != want {
			return fmt.Errorf("%s, the machine has changed from:\n%s\nto:\n%s", when, want, got)
		}
		return nil
	})
}

// A nameServer gives one IPv4 address for every name, and keeps the names that it was asked for.
type nameServer struct {
	mu     sync.Mutex
	answer netip.Addr
	asked  []string
}

func newNameServer(t *testing.T, h *netlab.Host, answer string) *nameServer {
	t.Helper()
	s, conn := &nameServer{}, labtest.Must(h.UDP(netlab.At("0.0.0.0", 53)))(t)
	s.answerWith(answer)
	go func() {
		buffer := make([]byte, 1500)
		for {
			n, from, err := conn.ReadFromUDPAddrPort(buffer)
			if err != nil {
				return
			}
			var message dnsmessage.Message
			if message.Unpack(buffer[:n]) == nil && len(message.Questions) == 1 {
				reply, _ := s.reply(message).Pack()
				_, _ = conn.WriteToUDPAddrPort(reply, from)
			}
		}
	}()
	return s
}

func (s *nameServer) reply(m dnsmessage.Message) *dnsmessage.Message {
	s.mu.Lock()
	defer s.mu.Unlock()
	q := m.Questions[0]
	s.asked = append(s.asked, q.Name.String())
	m.Response, m.RecursionAvailable, m.Additionals = true, true, nil
	if q.Type == dnsmessage.TypeA {
		m.Answers = []dnsmessage.Resource{{Header: dnsmessage.ResourceHeader{Name: q.Name, Class: q.Class}, Body: &dnsmessage.AResource{A: s.answer.As4()}}}
	}
	return &m
}

func (s *nameServer) answerWith(address string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.answer = netip.MustParseAddr(address)
}

func (s *nameServer) saw(name string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Contains(s.asked, name)
}

// askResolver sends one query from a host, and waits for the answer to come from the address that it asked.
func askResolver(t *testing.T, from *netlab.Host, resolver, name string, options ...netlab.SocketOption) error {
	conn := labtest.Must(from.UDP(netlab.At("0.0.0.0", 0), options...))(t)
	defer conn.Close()
	query := dnsmessage.Message{Questions: []dnsmessage.Question{{Name: dnsmessage.MustNewName(name), Type: dnsmessage.TypeA, Class: dnsmessage.ClassINET}}}
	if _, err := conn.WriteToUDPAddrPort(labtest.Must(query.Pack())(t), netlab.At(resolver, 53)); err != nil {
		return err
	}
	labtest.Check(t, conn.SetReadDeadline(time.Now().Add(2*time.Second)))
	_, answerer, err := conn.ReadFromUDP(make([]byte, 1500))
	if err == nil && !answerer.IP.Equal(net.ParseIP(resolver)) {
		err = fmt.Errorf("the answer came from %v, and no resolver library would take it", answerer)
	}
	return err
}

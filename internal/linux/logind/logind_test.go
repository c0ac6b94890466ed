package logind

import (
	"bufio"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/godbus/dbus/v5"
)

// startBus runs a bus of the test's own, in the system bus's place.
func startBus(t *testing.T) (stop func()) {
	if _, err := exec.LookPath("dbus-daemon"); err != nil {
		t.Skip("dbus-daemon is not installed")
	}
	dir := t.TempDir()
	address, config := "unix:path="+filepath.Join(dir, "bus"), filepath.Join(dir, "bus.conf")
	text := `<busconfig><listen>` + address + `</listen><policy context="default">
		<allow own="*"/><allow send_destination="*"/><allow receive_sender="*"/></policy></busconfig>`
	must(t, os.WriteFile(config, []byte(text), 0o600))
	daemon := exec.Command("dbus-daemon", "--config-file", config, "--print-address")
	out, err := daemon.StdoutPipe()
	must(t, err)
	must(t, daemon.Start())
	stop = sync.OnceFunc(func() {
		daemon.Process.Kill()
		daemon.Wait()
	})
	t.Cleanup(stop)
	_, err = bufio.NewReader(out).ReadString('\n')
	must(t, err)
	t.Setenv("DBUS_SYSTEM_BUS_ADDRESS", address)
	return stop
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// serve is a logind with these sessions, which takes the place of any other.
func serve(t *testing.T, sessions ...*atomic.Pointer[session]) *dbus.Conn {
	bus, err := dbus.ConnectSystemBus()
	must(t, err)
	t.Cleanup(func() { bus.Close() })
	type entry struct {
		ID         string
		UID        uint32
		User, Seat string
		Path       dbus.ObjectPath
	}
	var list []entry
	for i, s := range sessions {
		list = append(list, entry{Path: dbus.ObjectPath(fmt.Sprint(path, "/session/c", i))})
		getAll := func(string) (session, *dbus.Error) { return *s.Load(), nil }
		must(t, bus.ExportMethodTable(map[string]any{"GetAll": getAll}, list[i].Path, "org.freedesktop.DBus.Properties"))
	}
	listSessions := func() ([]entry, *dbus.Error) { return list, nil }
	must(t, bus.ExportMethodTable(map[string]any{"ListSessions": listSessions}, path, name+".Manager"))
	_, err = bus.RequestName(name, dbus.NameFlagReplaceExisting|dbus.NameFlagAllowReplacement)
	must(t, err)
	return bus
}

func sessionOf(class, state string, locked bool) session {
	return session{
		"Class": dbus.MakeVariant(class), "State": dbus.MakeVariant(state),
		"Active": dbus.MakeVariant(state != "online"), "LockedHint": dbus.MakeVariant(locked),
	}
}

func TestTheWatchFollowsLogindAndOutlastsIt(t *testing.T) {
	stopBus := startBus(t)
	var said atomic.Value
	go WatchLock(t.Context(), func(locked bool) { said.Store(locked) })
	await := func(when string, want bool) {
		t.Helper()
		for began := time.Now(); said.Load() != want; time.Sleep(5 * time.Millisecond) {
			if time.Since(began) > 10*time.Second {
				t.Fatalf("%s: locked is not %t", when, want)
			}
		}
	}
	await("without logind", false)
	var desktop atomic.Pointer[session]
	desktop.Store(new(sessionOf("user", "active", true)))
	bus := serve(t, &desktop)
	await("once it has started", true)
	for _, lock := range []bool{false, true} {
		desktop.Store(new(sessionOf("user", "active", lock)))
		must(t, bus.Emit(path+"/session/c0", "org.freedesktop.DBus.Properties.PropertiesChanged", name+".Session", session{}, []string{}))
		await("after its signal", lock)
	}
	bus.Close()
	await("once it has died", false)
	serve(t, &desktop)
	await("once it is back", true)
	stopBus()
	await("without a bus", false)
}

func TestLockedMeansThatNobodyIsAtWork(t *testing.T) {
	screen := sessionOf("user", "active", true)
	for what, c := range map[string]struct {
		sessions []session
		want     bool
	}{
		"no session":            {nil, false},
		"only the login screen": {[]session{sessionOf("greeter", "active", false)}, false},
		"a cron job beside it":  {[]session{screen, sessionOf("background", "active", false)}, true},
		"a console behind it":   {[]session{screen, sessionOf("user", "online", false)}, true},
		"SSH beside it":         {[]session{screen, sessionOf("user", "active", false)}, false},
		"SSH that has ended":    {[]session{screen, sessionOf("user", "closing", false)}, true},
	} {
		if locked(c.sessions) != c.want {
			t.Errorf("%s: want %t", what, c.want)
		}
	}
}

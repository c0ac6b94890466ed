package ui

import (
	"context"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"pfshaper/internal/status"
)

func listen(t *testing.T, d *fakeDaemon) *Server {
	t.Helper()
	s, err := Listen(0, d)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { s.listener.Close() })
	return s
}

// ask hands a request straight to the handler. In the path, TOKEN stands for the server's token.
func ask(s *Server, method, path, host, origin string) *httptest.ResponseRecorder {
	r := httptest.NewRequest(method, strings.ReplaceAll(path, "TOKEN", s.token), nil)
	r.Host = host
	if origin != "" {
		r.Header.Set("Origin", origin)
	}
	w := httptest.NewRecorder()
	s.handler(context.Background()).ServeHTTP(w, r)
	return w
}

const (
	ownHost   = "127.0.0.1:8000"
	ownOrigin = "http://" + ownHost
)

func TestOnlyItsOwnPageIsAnswered(t *testing.T) {
	d := laptop()
	s := listen(t, d)
	if other := listen(t, d); !s.listener.Addr().(*net.TCPAddr).IP.IsLoopback() || other.token == s.token || len(s.token) < 26 {
		t.Errorf("two servers are at %s and %s", s.URL(), other.URL())
	}
	for _, c := range []struct {
		method, path, host, origin string
		want                       int
	}{
		{"GET", "/TOKEN/", ownHost, "", http.StatusOK},
		{"GET", "/TOKEN/view", "localhost:9", "", http.StatusOK},
		{"GET", "/TOKEN/view", "[::1]:9", "http://[::1]:9", http.StatusOK},
		{"GET", "/TOKEN", ownHost, "", http.StatusFound},
		{"GET", "/TOKEN/press/hold-10m", ownHost, "", http.StatusNotFound},
		{"GET", "/", ownHost, "", http.StatusForbidden},
		{"GET", "/view", ownHost, "", http.StatusForbidden},
		{"GET", "/TOKENx/view", ownHost, "", http.StatusForbidden},
		{"GET", "/" + s.token[:25] + "/view", ownHost, "", http.StatusForbidden},
		{"GET", "/TOKEN/view", "site.example:8000", "", http.StatusForbidden},
		{"GET", "/TOKEN/view", "127.0.0.1.site.example", "http://127.0.0.1.site.example", http.StatusForbidden},
		{"GET", "/TOKEN/view", ownHost, "http://site.example", http.StatusForbidden},
		{"POST", "/TOKEN/press/hold-10m", ownHost, "", http.StatusForbidden},
		{"POST", "/TOKEN/press/hold-10m", ownHost, "null", http.StatusForbidden},
		{"POST", "/TOKEN/press/hold-10m", ownHost, "http://127.0.0.1:8001", http.StatusForbidden},
		{"POST", "/TOKEN/press/reboot", ownHost, ownOrigin, http.StatusNotFound},
		{"POST", "/press/hold-10m", ownHost, ownOrigin, http.StatusForbidden},
	} {
		w := ask(s, c.method, c.path, c.host, c.origin)
		if w.Code != c.want || w.Code == http.StatusForbidden && strings.Contains(w.Body.String(), s.token) {
			t.Errorf("%+v: got %d, %s", c, w.Code, w.Body)
		}
		if !strings.HasPrefix(w.Header().Get("Content-Security-Policy"), "default-src 'none'") {
			t.Errorf("%+v: the headers are %v", c, w.Header())
		}
	}
	s.working.Wait()
	if holds := d.asked(); len(holds) > 0 {
		t.Errorf("refused requests reached the daemon: %q", holds)
	}
}

func TestAnOldViewIsNotServed(t *testing.T) {
	s := listen(t, laptop())
	s.latest.made = time.Now().Add(-2 * staleAfter)
	if body := ask(s, "GET", "/TOKEN/view", ownHost, "").Body.String(); strings.Contains(body, "Covered") || !strings.Contains(body, "stopped answering") {
		t.Errorf("got %s", body)
	}
}

func TestRatesComeFromTheTotals(t *testing.T) {
	var h history
	for i, step := range []struct {
		pid    int
		uptime float64
		total  uint64
		want   float64 // or -1 for a gap
	}{
		{1, 10, 1000, -1}, {1, 11, 2000, 8000}, {1, 13.5, 4500, 8000}, {1, 14.5, 4500, 0},
		{1, 15.5, 100, -1}, // The device was made anew.
		{2, 16.5, 900, -1}, // So was the daemon.
		{2, 17.5, 1000, 800},
	} {
		traffic := status.Traffic{RealBytesOut: step.total, FrameBytesOut: 2 * step.total, RealBytesIn: 3 * step.total, FrameBytesIn: 4 * step.total}
		h.add(&status.Report{State: status.Shaping, Peers: []status.Peer{{Paired: true}}, Live: &status.Live{PID: step.pid, UptimeS: step.uptime, Traffic: traffic}})
		for n, s := range []series{h.realOut, h.wireOut, h.realIn, h.wireIn} {
			if got := s[window-1]; (got == nil) != (step.want < 0) || got != nil && *got != float64(n+1)*step.want {
				t.Errorf("step %d, series %d: got %v, want %d times %v", i, n, got, n+1, step.want)
			}
		}
	}
	if h.add(nil); h.wireOut[window-1] != nil || *h.wireOut[window-2] != 1600 {
		t.Error("a second without a status must be a gap after the last rate")
	}
}

func TestAnUncoveredDirectionIsNotDrawnAsQuiet(t *testing.T) {
	s := listen(t, stockPeer())
	s.look(true)
	v := s.latest
	if v.In.Tone != status.Bad || v.In.Wire != (series{}) || v.Out.Tone != status.Good || *v.Out.Wire[window-1] != 3e6 || len(v.Buttons) > 0 {
		t.Errorf("got %+v", v)
	}
	if len(v.Warnings) != 1 || v.Warnings[0].Remedy != "Run pfshaperd at both ends." {
		t.Errorf("the warnings are %q", v.Warnings)
	}
}

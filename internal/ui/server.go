// Package ui serves the live page of 'pfshaper ui'.
//
// One goroutine asks the source for a status every second, and words it as a view. The page, which is embedded and
// has no build step, fetches the latest view and draws it. Since a view reveals the activity that the cover hides,
// the server listens on loopback only, and answers only requests that carry its token and come from its own page.
package ui

import (
	"context"
	"crypto/rand"
	"crypto/subtle"
	"embed"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"pfshaper/internal/status"
	"pfshaper/internal/units"
)

//go:embed page
var embedded embed.FS

const (
	interval = time.Second
	// A view that is older than this is not served, since it would pass for the present.
	staleAfter = 10 * time.Second
	timeout    = 40 * time.Second // for a request; a hold waits for the daemon

	contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
		"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
)

// A Source is a daemon, as the page sees it.
type Source interface {
	// Status is called by one goroutine at a time.
	Status() (*status.Report, error)
	// Hold asks for the full rate on an interface, for a time such as "10m", and returns the status after that.
	// Any goroutine may call it.
	Hold(iface, duration string) (*status.Report, error)
}

// A Server serves the page.
type Server struct {
	source   Source
	listener net.Listener
	token    string
	history  history // owned by the goroutine that samples
	latest   atomic.Pointer[view]
}

// Listen opens a port on loopback, or any free one for 0.
func Listen(port uint16, source Source) (*Server, error) {
	listener, err := net.Listen("tcp4", fmt.Sprint("127.0.0.1:", port))
	if err != nil {
		return nil, fmt.Errorf("serve the page: %w; choose another --port, and check that the loopback device is up", err)
	}
	s := &Server{source: source, listener: listener, token: rand.Text()}
	s.sample()
	return s, nil
}

// URL returns the page's address. It is the secret that guards the page.
func (s *Server) URL() string { return fmt.Sprintf("http://%s/%s/", s.listener.Addr(), s.token) }

// Serve samples and answers until the context ends.
func (s *Server) Serve(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	server := &http.Server{Handler: s.handler(), ReadTimeout: timeout, WriteTimeout: timeout, MaxHeaderBytes: 64 << 10}
	context.AfterFunc(ctx, func() { server.Close() })
	go func() {
		for ticks := time.Tick(interval); ; {
			select {
			case <-ctx.Done():
				return
			case <-ticks:
				s.sample()
			}
		}
	}()
	if err := server.Serve(s.listener); !errors.Is(err, http.ErrServerClosed) {
		return fmt.Errorf("serve the page: %w", err)
	}
	return nil
}

func (s *Server) sample() {
	r, err := s.source.Status()
	s.history.add(r)
	s.latest.Store(newView(r, err, &s.history))
}

func (s *Server) handler() http.Handler {
	page, _ := fs.Sub(embedded, "page") // The name is valid.
	mux := http.NewServeMux()
	mux.Handle("GET /", http.FileServerFS(page))
	mux.HandleFunc("GET /view", s.serveView)
	mux.HandleFunc("POST /hold", s.serveHold)
	return s.guard(http.StripPrefix("/"+s.token, mux))
}

// guard turns away all that did not come from the page, or from someone who typed its address.
func (s *Server) guard(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		h := w.Header()
		h.Set("Content-Security-Policy", contentPolicy)
		h.Set("Cache-Control", "no-store")
		h.Set("Referrer-Policy", "no-referrer")
		h.Set("X-Content-Type-Options", "nosniff")
		h.Set("Cross-Origin-Resource-Policy", "same-origin")
		h.Set("Cross-Origin-Opener-Policy", "same-origin")

		// Any other name may be a site that has pointed its own at loopback. Any port will do, for the sake of 'ssh -L'.
		local := slices.Contains([]string{"127.0.0.1", "localhost", "::1"}, (&url.URL{Host: r.Host}).Hostname())
		// Browsers name the origin of every request that changes something.
		origin := r.Header.Get("Origin")
		own := origin == "http://"+r.Host || origin == "" && (r.Method == http.MethodGet || r.Method == http.MethodHead)
		token, _, slash := strings.Cut(strings.TrimPrefix(r.URL.Path, "/"), "/")
		switch {
		case !local || !own || subtle.ConstantTimeCompare([]byte(token), []byte(s.token)) != 1:
			http.Error(w, "Open the whole address that 'pfshaper ui' printed. It is new at each start.", http.StatusForbidden)
		case !slash:
			http.Redirect(w, r, "/"+s.token+"/", http.StatusFound)
		default:
			next.ServeHTTP(w, r)
		}
	})
}

func (s *Server) serveView(w http.ResponseWriter, _ *http.Request) {
	v := s.latest.Load()
	if time.Since(v.made) > staleAfter {
		v = newView(nil, errors.New("the daemon has stopped answering"), new(history))
	}
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(v) // The page may have been closed.
}

func (s *Server) serveHold(w http.ResponseWriter, r *http.Request) {
	r.Body = http.MaxBytesReader(w, r.Body, 256)
	duration := r.PostFormValue("time")
	if _, err := units.ParseTime(duration); err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	status, err := s.source.Hold(s.latest.Load().iface, duration)
	if err != nil {
		http.Error(w, units.Text(err.Error()), http.StatusConflict)
		return
	}
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	_, _ = io.WriteString(w, status.HoldResult())
}

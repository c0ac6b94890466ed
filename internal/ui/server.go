// Package ui serves the live page of 'pfshaper ui'.
//
// One goroutine asks the source for a status every second, and words it as a view. The page, which is embedded and
// has no build step, fetches the latest view and draws it. A press of a button runs in a goroutine of its own, and
// the views say how it fares. Since a view reveals the activity that the cover hides, and a press can end the cover,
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
	"io/fs"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"pfshaper/internal/status"
)

//go:embed page
var embedded embed.FS

const (
	interval = time.Second
	// A view that is older than this is not served, since it would pass for the present.
	staleAfter = 10 * time.Second
	timeout    = 10 * time.Second // for a request

	contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
		"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
)

// A Source is a machine and its daemon, as the page sees them. Any goroutine may call its methods.
type Source interface {
	// Status is called by one goroutine at a time.
	Status() (*status.Report, error)
	// Hold asks for the full rate on an interface, for a time such as "10m", and returns the status after that.
	Hold(iface, duration string) (*status.Report, error)

	// The rest do what the commands up, down, 'pause 0' and portal do. LogIn returns when the browser has ended.
	Up(context.Context) error
	Down(context.Context) error
	EndPause() error
	LogIn(context.Context) error
}

// A Server serves the page.
type Server struct {
	source   Source
	listener net.Listener
	token    string
	working  sync.WaitGroup // the presses

	looking sync.Mutex // held while the source is asked for its status
	history history    // guarded by looking

	mu      sync.Mutex
	latest  *view
	pressed *press // the last one, or nil
}

// Listen opens a port on loopback, or any free one for 0.
func Listen(port uint16, source Source) (*Server, error) {
	listener, err := net.Listen("tcp4", fmt.Sprint("127.0.0.1:", port))
	if err != nil {
		return nil, fmt.Errorf("serve the page: %w; choose another --port, and check that the loopback device is up", err)
	}
	s := &Server{source: source, listener: listener, token: rand.Text()}
	s.look(true)
	return s, nil
}

// URL returns the page's address. It is the secret that guards the page.
func (s *Server) URL() string { return fmt.Sprintf("http://%s/%s/", s.listener.Addr(), s.token) }

// Serve samples and answers until the context ends. It then waits for the presses, so that none is left half done.
func (s *Server) Serve(ctx context.Context) error {
	defer s.working.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	server := &http.Server{Handler: s.handler(ctx), ReadTimeout: timeout, WriteTimeout: timeout, MaxHeaderBytes: 64 << 10}
	context.AfterFunc(ctx, func() { server.Close() })
	go func() {
		for ticks := time.Tick(interval); ; {
			select {
			case <-ctx.Done():
				return
			case <-ticks:
				s.look(true)
			}
		}
	}()
	if err := server.Serve(s.listener); !errors.Is(err, http.ErrServerClosed) {
		return fmt.Errorf("serve the page: %w", err)
	}
	return nil
}

// look renews the view. Only the look of each second is a sample for the charts.
func (s *Server) look(sample bool) {
	s.looking.Lock()
	defer s.looking.Unlock()
	r, err := s.source.Status()
	if sample {
		s.history.add(r)
	}
	v := newView(r, err, &s.history)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.latest = v
}

// current returns the view to serve.
func (s *Server) current() view {
	s.mu.Lock()
	defer s.mu.Unlock()
	v := *s.latest
	if time.Since(v.made) > staleAfter {
		v = *newView(nil, errors.New("the daemon has stopped answering"), nil)
	}
	v.Note = s.pressed.note(&v)
	// A hold can be ended from the moment that it is asked for.
	askingForHold := v.Note != nil && v.Note.Busy && v.Note.Place == underLevel
	if askingForHold && v.report != nil && !v.offers(endHold) {
		v.Buttons = append(slices.Clone(v.Buttons), find(buttons, endHold))
	}
	return v
}

// handler gives the presses the context, since they outlast their requests.
func (s *Server) handler(ctx context.Context) http.Handler {
	page, _ := fs.Sub(embedded, "page") // The name is valid.
	mux := http.NewServeMux()
	mux.Handle("GET /", http.FileServerFS(page))
	mux.HandleFunc("GET /view", s.serveView)
	mux.HandleFunc("POST /press/{name}", func(w http.ResponseWriter, r *http.Request) { s.servePress(ctx, w, r) })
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
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(s.current()) // The page may have been closed.
}

// servePress answers with the view. That also shows why a button that is no longer offered has done nothing.
func (s *Server) servePress(ctx context.Context, w http.ResponseWriter, r *http.Request) {
	name := r.PathValue("name")
	if find(buttons, name) == nil {
		http.NotFound(w, r)
		return
	}
	v := s.current()
	underWay := v.Note != nil && v.Note.Busy && v.Note.Button == name
	if b := find(v.Buttons, name); b != nil && !underWay {
		s.press(ctx, b, v.report)
	}
	s.serveView(w, r)
}

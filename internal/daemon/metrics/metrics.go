// Package metrics serves a daemon's report to Prometheus.
package metrics

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"

	"pfshaper/internal/status"
)

// The server shares a process with the clock, so a client can make it hold only so much, for so long.
const (
	maxConnections = 8
	timeout        = 10 * time.Second
)

// Serve answers GET /metrics on addr until the result is closed. It calls read for each scrape, from any goroutine;
// read may return nil. Without activity, it serves nothing that depends on private traffic.
func Serve(addr string, activity bool, read func() *status.Report) (io.Closer, error) {
	listener, err := net.Listen("tcp", addr)
	if err != nil {
		return nil, fmt.Errorf("serve metrics: %w; set metrics to a free port on an address of this host", err)
	}
	// A registry of its own leaves out the runtime's and the process's metrics: CPU time and memory follow the traffic.
	registry := prometheus.NewRegistry()
	registry.MustRegister(&collector{activity, read})
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 2, DisableCompression: true}))
	s := &server{listener, &http.Server{Handler: mux, ReadTimeout: timeout, WriteTimeout: timeout, MaxHeaderBytes: 8 << 10}}
	go s.http.Serve(netutil.LimitListener(listener, maxConnections))
	return s, nil
}

type server struct {
	listener net.Listener
	http     *http.Server
}

// Close frees the address at once, even if the server has not yet begun to accept, so that a reload can take it again.
func (s *server) Close() error {
	err := s.http.Close()
	s.listener.Close()
	return err
}

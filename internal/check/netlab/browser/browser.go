// Package browser times page loads in Chromium, between two hosts of a lab.
package browser

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"strconv"
	"sync/atomic"
	"syscall"
	"time"

	"pfshaper/internal/check/netlab"
)

// driverPage loads each address that it is given in a frame, and reports the milliseconds until its load event.
const driverPage = `<!doctype html><body><script>
(async () => {
  for (let took = ""; ;) {
    const address = await (await fetch("/next?took=" + took)).text();
    const frame = document.createElement("iframe"), start = performance.now();
    await new Promise(loaded => { frame.onload = loaded; frame.src = address; document.body.append(frame); });
    took = performance.now() - start;
    frame.remove();
  }
})();
</script>`

// A Browser is Chromium on a host. It is steered over that host's loopback, and so outside any tunnel.
type Browser struct {
	// Requested is how long after the start of the last load the request for its document arrived.
	Requested time.Duration

	site    string
	address chan string
	took    chan time.Duration

	driver  *httptest.Server
	process *netlab.Process
	profile string
}

// serveOn returns a server that will listen on a host's address once it is started.
func serveOn(h *netlab.Host, address string, handler http.HandlerFunc) (*httptest.Server, error) {
	// Chromium abandons its spare connections, which the server would log.
	s := &httptest.Server{Config: &http.Server{Handler: handler, ErrorLog: log.New(io.Discard, "", 0)}, EnableHTTP2: true}
	return s, h.Do(func() (err error) {
		s.Listener, err = net.Listen("tcp", net.JoinHostPort(address, "0"))
		return err
	})
}

// Start starts Chromium, which will load pages from the IPv4 address site and reach no other.
func Start(h *netlab.Host, site string) (b *Browser, err error) {
	b = &Browser{site: site, address: make(chan string), took: make(chan time.Duration, 1)}
	if b.driver, err = serveOn(h, "127.0.0.1", b.drive); err != nil {
		return nil, err
	}
	b.driver.Start()
	if b.profile, err = os.MkdirTemp("", "pfshaper-chromium-"); err == nil {
		args := []string{
			"--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-component-update",
			"--disable-sync", "--no-proxy-server", "--ignore-certificate-errors", "--remote-debugging-port=0", "--user-data-dir=" + b.profile,
			"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE " + site,
		}
		if os.Geteuid() == 0 {
			args = append(args, "--no-sandbox")
		}
		b.process, err = h.Start(exec.Command("chromium", append(args, b.driver.URL)...))
	}
	if err != nil {
		b.Close()
		return nil, err
	}
	return b, nil
}

func (b *Browser) drive(w http.ResponseWriter, r *http.Request) {
	if r.URL.Path != "/next" {
		fmt.Fprint(w, driverPage)
		return
	}
	if ms, err := strconv.ParseFloat(r.FormValue("took"), 64); err == nil {
		b.took <- time.Duration(ms * 1e6)
	}
	select {
	case address := <-b.address:
		fmt.Fprint(w, address)
	case <-r.Context().Done():
	}
}

// Close ends Chromium, and removes its profile.
func (b *Browser) Close() {
	if b.process != nil {
		b.process.Stop(syscall.SIGTERM)
	}
	b.driver.CloseClientConnections()
	b.driver.Close()
	os.RemoveAll(b.profile)
}

// Load returns the load time of a page of size bytes, in a document and so many objects of about one size.
// The server offers it over TLS and HTTP/2 on a new port, so that nothing is cached or reused.
func (b *Browser) Load(ctx context.Context, server *netlab.Host, size, objects int) (time.Duration, error) {
	objectBytes := size / (objects + 1)
	var served, requested atomic.Int64
	start := time.Now()
	site, err := serveOn(server, b.site, func(w http.ResponseWriter, r *http.Request) {
		body, length := []byte("//"), objectBytes
		w.Header().Set("Content-Type", "text/javascript")
		if r.URL.Path == "/" {
			requested.Store(int64(time.Since(start)))
			body, length = []byte("<!doctype html>"), size-objects*objectBytes
			for i := range objects {
				body = fmt.Appendf(body, `<script async src="/%d.js"></script>`, i)
			}
			w.Header().Set("Content-Type", "text/html")
		}
		n, _ := w.Write(append(body, bytes.Repeat([]byte(" "), length-len(body))...))
		served.Add(int64(n))
	})
	if err != nil {
		return 0, err
	}
	site.StartTLS()
	defer site.Close()
	ctx, cancel := context.WithTimeout(ctx, 2*time.Minute)
	defer cancel()
	select {
	case b.address <- site.URL:
	case <-ctx.Done():
		return 0, fmt.Errorf("the browser did not ask for a page: %w", ctx.Err())
	}
	select {
	case took := <-b.took:
		if served.Load() != int64(size) {
			return 0, fmt.Errorf("the browser fetched %d bytes of a page of %d", served.Load(), size)
		}
		b.Requested = time.Duration(requested.Load())
		return took, nil
	case <-ctx.Done():
		return 0, fmt.Errorf("a page of %d bytes did not load: %w", size, ctx.Err())
	}
}

package browser

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"pfshaper/internal/check/netlab"
)

// idlePage is a mail tab and a chat. Its image never arrives, so that it never counts as loaded and stays open.
const idlePage = `<!doctype html><img src="/never"><script>
const mail = size => fetch("%s/?size=" + size, {mode: "no-cors", cache: "no-store"}).then(answer => answer.blob());
setInterval(mail, 60e3, 3000);
setInterval(mail, 300e3, 22000);
new EventSource("/chat").onmessage = () => fetch("/receipt", {method: "POST", body: "read"});
</script>`

// chatEvery is the time between the chat's messages.
const chatEvery = 17 * time.Second

// Idling counts what an idle page has done.
type Idling struct{ Fetches, Receipts int64 }

// Idle keeps a page open for a time. Its mail fetches 3 kB each minute and 22 kB every five, over new connections, and its
// chat confirms each message that it is sent. The browser can load nothing after this.
func (b *Browser) Idle(ctx context.Context, server *netlab.Host, length time.Duration) (Idling, error) {
	ctx, cancel := context.WithTimeout(ctx, length)
	defer cancel()
	var fetches, receipts atomic.Int64
	mail, err := serveOn(server, b.site, func(w http.ResponseWriter, r *http.Request) {
		var size int
		fmt.Sscan(r.FormValue("size"), &size)
		w.Header().Set("Content-Type", "application/octet-stream")
		fmt.Fprint(w, strings.Repeat("m", size))
		fetches.Add(1)
	})
	if err != nil {
		return Idling{}, err
	}
	mail.Config.IdleTimeout = 10 * time.Second
	mail.StartTLS()
	defer mail.Close()
	site, err := serveOn(server, b.site, func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/":
			fmt.Fprintf(w, idlePage, mail.URL)
		case "/never":
			<-ctx.Done()
		case "/chat":
			chat(ctx, w)
		case "/receipt":
			receipts.Add(1)
		}
	})
	if err != nil {
		return Idling{}, err
	}
	site.StartTLS()
	defer site.Close()
	select {
	case b.address <- site.URL:
	case <-ctx.Done():
		return Idling{}, fmt.Errorf("the browser did not ask for a page: %w", ctx.Err())
	}
	<-ctx.Done()
	return Idling{fetches.Load(), receipts.Load()}, nil
}

func chat(ctx context.Context, w http.ResponseWriter) {
	w.Header().Set("Content-Type", "text/event-stream")
	for netlab.Sleep(ctx, chatEvery) == nil {
		fmt.Fprintf(w, "data: %s\n\n", strings.Repeat("c", 400))
		_ = http.NewResponseController(w).Flush() // the receipts show whether it arrived
	}
}

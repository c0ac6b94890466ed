package network

import (
	"context"
	"crypto/rand"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"time"
)

const (
	// inquiryTime is what the network gets to answer.
	inquiryTime = 3 * time.Second
	// A login page is looked for every eagerPeriod, so that its end is noticed soon. While none is found, the pause grows to calmPeriod.
	eagerPeriod, calmPeriod = 1500 * time.Millisecond, 30 * time.Second
	mostAddressBytes        = 2048
)

// An inquiry finds out whether the network wants a login. It runs only while the tunnel is silent.
type inquiry struct {
	loginPage string // empty unless one stands in the way
	running   *bool  // set while a request is under way; an answer to an earlier inquiry has another
	due       time.Time
	pause     time.Duration
}

func (k *Keeper) inquire(ctx context.Context, now time.Time) {
	q, first := &k.inquiry, k.hunt.targets[0]
	if q.running != nil || now.Before(q.due) || len(k.hunt.usual) == 0 {
		return
	}
	mine, server := new(bool), k.hunt.usual[len(k.hunt.usual)-1].at.Addr()
	q.running = mine
	go func() {
		page := findLoginPage(ctx, &http.Transport{DialContext: outsideDialer.DialContext}, netip.AddrPortFrom(server, 80), first.name)
		k.post(func() {
			if q.running != mine {
				return
			}
			if q.loginPage != "" && page == "" {
				k.worked = time.Now()
				k.hunt.startOver(time.Now())
			}
			q.pause = min(q.pause+eagerPeriod, calmPeriod)
			if page != "" {
				q.pause = eagerPeriod
			}
			q.loginPage, q.running, q.due = page, nil, time.Now().Add(q.pause)
		})
	}()
}

// findLoginPage asks the user's own server for a web page that does not exist. If it has a web server, that says so or
// sends us on within itself. Any other answer is the network's, and leads to the page that is returned.
func findLoginPage(ctx context.Context, transport *http.Transport, server netip.AddrPort, name string) string {
	ctx, cancel := context.WithTimeout(ctx, inquiryTime)
	defer cancel()
	transport.DisableKeepAlives, transport.MaxResponseHeaderBytes = true, 16<<10
	asked := &url.URL{Scheme: "http", Host: strings.TrimSuffix(server.String(), ":80"), Path: "/" + rand.Text()}
	request := (&http.Request{Method: http.MethodGet, URL: asked, Header: http.Header{"User-Agent": {"Mozilla/5.0"}}}).WithContext(ctx)
	answer, err := transport.RoundTrip(request)
	if err != nil {
		return ""
	}
	answer.Body.Close()
	if answer.StatusCode == http.StatusOK || answer.StatusCode == http.StatusNetworkAuthenticationRequired {
		return asked.String()
	}
	next, err := answer.Location()
	if err != nil || answer.StatusCode/100 != 3 {
		return ""
	}
	staysAtServer := next.Hostname() == asked.Hostname() || strings.EqualFold(next.Hostname(), strings.TrimSuffix(name, "."))
	keepsPath := next.Path == asked.Path // as a web server does that has another name
	switch {
	case staysAtServer || keepsPath:
		return ""
	case next.Scheme != "http" && next.Scheme != "https", len(next.String()) > mostAddressBytes:
		return asked.String()
	}
	return next.String()
}

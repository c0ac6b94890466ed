// Package desk is what a client tells its server inside the tunnel: a key of its own, that a household is behind it, and goodbye.
//
// A request and its answer are one UDP datagram of JSON each. The tunnel hides them, and vouches for the sender's
// address. A request may be repeated at will.
package desk

import (
	"context"
	"encoding/json"
	"errors"
	"net"
	"net/netip"
	"time"

	"pfshaper/internal/network/invitation"
)

// Port is the desk's, at the server's IPv4 address in the tunnel. Only root may have it.
const Port = 952

const (
	mostBytes = 512
	retryTime = 500 * time.Millisecond
	// leastGap is how soon one member is served again, so that none can keep the server busy.
	leastGap = 100 * time.Millisecond
)

// A Request with no field set only asks for the answer.
type Request struct {
	Key     string `json:"key,omitempty"` // the public key that is to replace the invitation's
	Box     bool   `json:"box,omitempty"`
	Goodbye bool   `json:"goodbye,omitempty"`
}

// An Answer without an error says that the request has been carried out.
type Answer struct {
	Error     string               `json:"error,omitempty"`
	Fallbacks invitation.Fallbacks `json:"fallbacks"`
}

// ErrSilent is the error for a server that has no desk, or that cannot be reached.
var ErrSilent = errors.New("the server does not answer")

// Ask repeats a request until it is answered, or the time is up.
func Ask(ctx context.Context, server netip.AddrPort, r Request, limit time.Duration) (Answer, error) {
	conn, err := net.DialUDP("udp4", nil, net.UDPAddrFromAddrPort(server))
	if err != nil {
		return Answer{}, err
	}
	defer conn.Close()
	request, _ := json.Marshal(r) // every field has a JSON form
	buffer := make([]byte, mostBytes)
	for end := time.Now().Add(limit); time.Now().Before(end) && ctx.Err() == nil; {
		next := time.Now().Add(retryTime)
		_ = conn.SetReadDeadline(next)
		_, _ = conn.Write(request) // if it has failed, so does the read
		var answer Answer
		n, err := conn.Read(buffer)
		if err != nil || json.Unmarshal(buffer[:n], &answer) != nil || answer.Fallbacks.Check() != nil {
			time.Sleep(time.Until(next))
			continue
		}
		if answer.Error != "" {
			return answer, errors.New(answer.Error)
		}
		return answer, nil
	}
	return Answer{}, ErrSilent
}

// A Handler carries out a member's request. It returns false to leave it unanswered, so that it comes again.
type Handler func(from netip.Addr, r Request) (Answer, bool)

// Serve answers requests, one at a time, until the socket is closed.
func Serve(conn *net.UDPConn, handle Handler) {
	buffer := make([]byte, mostBytes)
	served, since := map[netip.Addr]bool{}, time.Now()
	for {
		n, from, err := conn.ReadFromUDPAddrPort(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if time.Since(since) >= leastGap {
			clear(served)
			since = time.Now()
		}
		if err != nil || served[from.Addr()] {
			continue
		}
		served[from.Addr()] = true
		var request Request
		if json.Unmarshal(buffer[:n], &request) != nil {
			continue
		}
		if answer, done := handle(from.Addr(), request); done {
			text, _ := json.Marshal(answer)            // every field has a JSON form
			_, _ = conn.WriteToUDPAddrPort(text, from) // the client asks again
		}
	}
}

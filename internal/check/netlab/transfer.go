package netlab

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"time"
)

// A Conn is both ends of a TCP connection.
type Conn struct{ Client, Server net.Conn }

// Dial listens at dst on one host and connects to it from the other.
func Dial(ctx context.Context, from, to *Host, dst netip.AddrPort, options ...SocketOption) (c Conn, err error) {
	var listener net.Listener
	if err := to.Do(func() error { listener, err = net.Listen("tcp", dst.String()); return err }); err != nil {
		return c, err
	}
	defer listener.Close()
	defer context.AfterFunc(ctx, func() { listener.Close() })()
	// With a literal address the dialer opens its socket on this goroutine, and so in the namespace.
	dialer := net.Dialer{Control: control(options)}
	if err := from.Do(func() error { c.Client, err = dialer.DialContext(ctx, "tcp", dst.String()); return err }); err != nil {
		return c, err
	}
	if c.Server, err = listener.Accept(); err != nil {
		c.Client.Close()
		return c, errors.Join(ctx.Err(), err)
	}
	from.lab.onClose(c.Close)
	return c, nil
}

// Close closes both ends.
func (c Conn) Close() { c.Client.Close(); c.Server.Close() }

// Upload sends size random bytes from the client, and checks each at the server.
func (c Conn) Upload(ctx context.Context, size int64) error {
	return c.carry(ctx, c.Client, c.Server, size)
}

// Download sends size random bytes from the server, and checks each at the client.
func (c Conn) Download(ctx context.Context, size int64) error {
	return c.carry(ctx, c.Server, c.Client, size)
}

// carry closes the connection if the context ends first.
func (c Conn) carry(ctx context.Context, w io.Writer, r io.Reader, size int64) error {
	defer context.AfterFunc(ctx, c.Close)()
	seed := [32]byte{byte(rand.Uint32()), byte(rand.Uint32())}
	go func() {
		if _, err := io.CopyN(w, rand.NewChaCha8(seed), size); err != nil {
			c.Close()
		}
	}()
	source := rand.NewChaCha8(seed)
	got, want := make([]byte, 1<<16), make([]byte, 1<<16)
	for done := int64(0); done < size; {
		n, err := r.Read(got[:min(size-done, int64(len(got)))])
		if err != nil {
			return fmt.Errorf("TCP stopped after %d of %d bytes: %w", done, size, errors.Join(ctx.Err(), err))
		}
		_, _ = source.Read(want[:n]) // never fails
		if !bytes.Equal(got[:n], want[:n]) {
			return fmt.Errorf("TCP delivered wrong data after %d bytes", done)
		}
		done += int64(n)
	}
	return nil
}

// Transfer uploads size checked bytes on a connection of its own, and returns how long the data took.
func Transfer(ctx context.Context, from, to *Host, dst netip.AddrPort, size int64, options ...SocketOption) (time.Duration, error) {
	c, err := Dial(ctx, from, to, dst, options...)
	if err != nil {
		return 0, err
	}
	defer c.Close()
	start := time.Now()
	err = c.Upload(ctx, size)
	return time.Since(start), err
}

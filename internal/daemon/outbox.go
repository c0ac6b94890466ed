package daemon

import (
	"bytes"
	"io"
	"sync/atomic"
	"time"

	"pfshaper/internal/status"
)

// flushTime is how long the daemon waits, as it exits, for what it has not yet delivered.
const flushTime = 500 * time.Millisecond

// An outbox delivers items in order, on a goroutine of its own, so that their sender never waits for the receiver.
type outbox[T any] struct {
	items chan T
	done  chan struct{}
}

func newOutbox[T any](room int, deliver func(T)) *outbox[T] {
	o := &outbox[T]{make(chan T, room), make(chan struct{})}
	go func() {
		defer close(o.done)
		for item := range o.items {
			deliver(item)
		}
	}()
	return o
}

// send reports false, and drops the item, if there is no room.
func (o *outbox[T]) send(item T) bool {
	select {
	case o.items <- item:
		return true
	default:
		return false
	}
}

// close waits a moment for what is left. Nothing may be sent afterwards.
func (o *outbox[T]) close() {
	close(o.items)
	select {
	case <-o.done:
	case <-time.After(flushTime):
	}
}

// A LogWriter is a log's destination that never blocks. If its reader falls far behind, lines are dropped, and status says so.
type LogWriter struct {
	lines   *outbox[[]byte]
	dropped atomic.Uint64
}

// NewLogWriter returns a writer to w.
func NewLogWriter(w io.Writer) *LogWriter {
	l := &LogWriter{}
	l.lines = newOutbox(1024, func(line []byte) { _, _ = w.Write(line) }) // there is nowhere to report an error
	return l
}

// Write queues a copy of one line.
func (l *LogWriter) Write(line []byte) (int, error) {
	if !l.lines.send(bytes.Clone(line)) {
		l.dropped.Add(1)
	}
	return len(line), nil
}

// Close waits a moment for the last lines.
func (l *LogWriter) Close() { l.lines.close() }

func (l *LogWriter) warn(list *warningList) {
	if l != nil && l.dropped.Load() > 0 {
		list.addAs("log", status.Warnf("%d lines of the log were dropped, since nothing read them", l.dropped.Load()))
	}
}

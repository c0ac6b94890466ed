// Package logind asks systemd-logind, or elogind, whether the screen is locked.
package logind

import (
	"context"
	"errors"
	"time"

	"github.com/godbus/dbus/v5"
)

const (
	name = "org.freedesktop.login1"
	path = "/org/freedesktop/login1"

	// retryAfter spaces the attempts to reach the bus, which starts later than the daemon.
	retryAfter = 15 * time.Second
	answerTime = 5 * time.Second
)

// WatchLock calls report whenever the screen may have been locked or unlocked, until the context ends. Whatever cannot
// be found out counts as not locked.
func WatchLock(ctx context.Context, report func(locked bool)) {
	for {
		_ = watch(ctx, report) // many hosts have no bus
		report(false)
		select {
		case <-ctx.Done():
			return
		case <-time.After(retryAfter):
		}
	}
}

// watch returns when the connection ends.
func watch(ctx context.Context, report func(locked bool)) error {
	bus, err := dbus.ConnectSystemBus(dbus.WithContext(ctx))
	if err != nil {
		return err
	}
	defer bus.Close()
	signals := make(chan *dbus.Signal, 16)
	bus.Signal(signals)
	if err := errors.Join(
		bus.AddMatchSignal(dbus.WithMatchSender(name)),
		bus.AddMatchSignal(dbus.WithMatchMember("NameOwnerChanged"), dbus.WithMatchArg(0, name)),
	); err != nil {
		return err
	}
	for open := true; open; _, open = <-signals {
		sessions, err := listSessions(ctx, bus)
		report(err == nil && locked(sessions))
	}
	return nil
}

// A session holds the properties of one of logind's.
type session map[string]dbus.Variant

func (s session) is(property string, value any) bool { return s[property].Value() == value }

func listSessions(ctx context.Context, bus *dbus.Conn) ([]session, error) {
	ctx, cancel := context.WithTimeout(ctx, answerTime)
	defer cancel()
	var listed []struct {
		ID         string
		UID        uint32
		User, Seat string
		Path       dbus.ObjectPath
	}
	if err := bus.Object(name, path).CallWithContext(ctx, name+".Manager.ListSessions", dbus.FlagNoAutoStart).Store(&listed); err != nil {
		return nil, err
	}
	sessions := make([]session, len(listed))
	for i, l := range listed {
		call := bus.Object(name, l.Path).CallWithContext(ctx, "org.freedesktop.DBus.Properties.GetAll", dbus.FlagNoAutoStart, name+".Session")
		if err := call.Store(&sessions[i]); err != nil {
			return nil, err
		}
	}
	return sessions, nil
}

// locked reports whether a screen is locked and nobody else is at work: at another seat, on a console or over SSH.
func locked(sessions []session) (some bool) {
	for _, s := range sessions {
		person := s.is("Class", "user") || s.is("Class", "user-early") // the latter is root
		switch {
		case !person || s.is("State", "closing"):
		case s.is("LockedHint", true):
			some = true
		case s.is("Active", true):
			return false
		}
	}
	return some
}

package daemon

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"pfshaper/internal/daemon/admin"
	"pfshaper/internal/linux/host"
)

// readTime is how long the file may take to read. On a disk that hangs, that may never end.
const readTime = 5 * time.Second

// A reloader reads the file on another goroutine, one read at a time. It belongs to the supervisor.
type reloader struct {
	result chan reading // nil unless a read is under way
	began  time.Time
	// waiting are the requests that this read answers. Those that came after it began need another.
	waiting, later []reloadRequest
}

type reloadRequest struct {
	reply      func(admin.Answer) // nil for a signal
	keepLimits bool               // as in admin.Request
}

type reading struct {
	settings settings
	err      error
}

func (s *supervisor) beginReload(request reloadRequest) {
	r := &s.reloader
	if r.later = append(r.later, request); r.result == nil {
		s.readAgain()
	}
}

func (s *supervisor) readAgain() {
	r, result := &s.reloader, make(chan reading, 1)
	*r = reloader{result: result, began: time.Now(), waiting: r.later}
	keeper := s.machine.keeper
	go func() {
		if keeper != nil {
			keeper.Sync()
		}
		settings, err := readSettings(s.Options, s.sys)
		result <- reading{settings, err}
	}()
}

func (s *supervisor) finishReload(read reading) {
	if read.err == nil {
		read.settings, read.err = s.afterReload(read.settings, s.configPath())
	}
	r := &s.reloader
	endsLimits := slices.ContainsFunc(r.waiting, func(request reloadRequest) bool { return !request.keepLimits })
	answer := s.answer(s.changeKeeping(read.settings, !endsLimits, read.err))
	for _, request := range r.waiting {
		if request.reply != nil {
			request.reply(answer)
		}
	}
	if r.result, r.waiting = nil, nil; len(r.later) > 0 {
		s.readAgain()
	}
}

// expireReload gives up a read that does not end.
func (s *supervisor) expireReload() {
	if r := &s.reloader; r.result != nil && time.Since(r.began) > readTime {
		s.finishReload(reading{err: fmt.Errorf("%s could not be read in %v; check the disk that it is on", s.configPath(), readTime)})
	}
}

func (s *supervisor) configPath() string { return cmp.Or(s.Config, host.ConfigPath(s.Iface)) }

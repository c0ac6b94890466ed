package xsk

import "golang.org/x/sys/unix"

// Waiting counts the frames that have been received.
func (s *Socket) Waiting() int { return s.rx.length() }

// Received returns the i-th waiting frame, which the caller may change until it calls Release.
func (s *Socket) Received(i int) []byte {
	d := s.rx.peek(i)
	return s.umem[d.Addr : d.Addr+uint64(d.Len)]
}

// Release gives the first n waiting frames' memory back to the kernel.
func (s *Socket) Release(n int) {
	for i := range n {
		*s.fill.ahead(i) = s.rx.peek(i).Addr
	}
	s.rx.release(n)
	s.fill.submit(n)
}

// Frame returns the memory for the next frame, or nil if the device still holds all of it.
func (s *Socket) Frame() []byte {
	if len(s.free) == 0 {
		if s.reclaim(); len(s.free) == 0 {
			return nil
		}
	}
	at := s.free[len(s.free)-1]
	return s.umem[at : at+uint64(s.chunk)]
}

// Stage lines up the first size bytes of what Frame returned. Nothing leaves until Send.
func (s *Socket) Stage(size int) {
	last := len(s.free) - 1
	*s.tx.ahead(s.staged) = unix.XDPDesc{Addr: s.free[last], Len: uint32(size)}
	s.free = s.free[:last]
	s.staged++
}

// Unsent counts the frames that were staged and have not left.
func (s *Socket) Unsent() int { return s.staged + s.tx.length() }

// Send sends the n oldest unsent frames and returns how many the device took. Those that a
// busy or stopped device refuses stay first in line, and are the next call's to send.
func (s *Socket) Send(n int) (sent int) {
	for n > 0 {
		shown := s.tx.length()
		if more := min(min(n, kickLimit)-shown, s.staged); more > 0 {
			s.tx.submit(more)
			s.staged -= more
			shown += more
		}
		if shown == 0 {
			break
		}
		_, _, errno := unix.RawSyscall6(unix.SYS_SENDTO, uintptr(s.fd), 0, 0, unix.MSG_DONTWAIT, 0, 0)
		s.reclaim()
		taken := shown - s.tx.length()
		n -= taken
		sent += taken
		if errno == unix.EBUSY && taken > 0 { // the device took the last of them only to drop it
			sent--
		} else if taken < shown {
			break
		}
	}
	return sent
}

// reclaim takes back the memory of the frames that the device is done with.
func (s *Socket) reclaim() {
	n := s.completion.length()
	for i := range n {
		s.free = append(s.free, *s.completion.peek(i))
	}
	s.completion.release(n)
}

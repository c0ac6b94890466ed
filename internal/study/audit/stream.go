package audit

// A stream summarises one direction of traffic in bounded memory.
type stream struct {
	key    key
	weight int64   // see table
	back   *stream // the other direction, once the file is read; may be nil

	kinds tally
	bytes int64 // of all packets

	// The rest is about the judged packets only.
	first                int64 // the number of the first
	judgedBytes          int64
	dummies, padded, tcp int64
	sizes                sizes
	pace                 pace
	levels               levels
}

func (s *stream) judged() int64 { return s.kinds[judged] }

func (s *stream) add(p *packet) {
	s.kinds[p.exception]++
	s.bytes += int64(p.length)
	if p.exception != judged {
		return
	}
	if s.first == 0 {
		s.first = p.number
	}
	s.judgedBytes += int64(p.size)
	switch {
	case p.dummy:
		s.dummies++
	case p.padded:
		s.padded++
	case p.tcp:
		s.tcp++
	}
	s.sizes.add(p)
	if p.timed {
		s.pace.add(p)
		s.levels.add(p)
	}
}

// A counter keeps the most frequent of any number of values in a few cells, by the Space-Saving algorithm.
type counter struct {
	cells      []cell
	overflowed bool
}

type cell struct {
	value  int
	count  int64   // never too high
	sum    float64 // of the amounts added with those
	weight int64   // never too low
}

func (c *counter) add(value int, amount float64, room int) *cell {
	lightest := 0
	for i := range c.cells {
		e := &c.cells[i]
		if e.value == value {
			e.count, e.weight, e.sum = e.count+1, e.weight+1, e.sum+amount
			return e
		}
		if e.weight < c.cells[lightest].weight {
			lightest = i
		}
	}
	if len(c.cells) < room {
		lightest, c.cells = len(c.cells), append(c.cells, cell{})
	} else {
		c.overflowed = true
	}
	e := &c.cells[lightest]
	*e = cell{value: value, count: 1, sum: amount, weight: e.weight + 1}
	return e
}

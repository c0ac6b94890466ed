package sim

import (
	"runtime"
	"sync"

	"pfshaper/internal/datapath/queue"
)

// memory is a queue pool that passes from one end to the next: mapping one takes as long as replaying a page load.
type memory struct {
	pool      *queue.Pool
	maxPacket int
	cleanup   runtime.Cleanup
}

var spare sync.Pool

func borrow(maxPacket int) (*memory, error) {
	maxPacket = max(maxPacket, ethernetMTU+ethernetHeader) // one size serves most replays
	if m, ok := spare.Get().(*memory); ok {
		if m.maxPacket == maxPacket {
			return m, nil
		}
		m.cleanup.Stop()
		m.pool.Close()
	}
	pool, err := queue.NewPool(maxPacket)
	if err != nil {
		return nil, err
	}
	m := &memory{pool: pool, maxPacket: maxPacket}
	m.cleanup = runtime.AddCleanup(m, (*queue.Pool).Close, pool)
	return m, nil
}

// giveBack ends the use of m. Its streams must be empty.
func (m *memory) giveBack() { spare.Put(m) }

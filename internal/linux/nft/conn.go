package nft

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// answerTime only guards against a kernel that says nothing. Its answers are there when the request returns.
const answerTime = 5 * time.Second

// A Conn is a socket to the firewall, for one goroutine. The tables that it keeps belong to it until it is closed.
type Conn struct {
	socket *netlink.Conn
	kept   map[string]kept
}

// kept is what is known of a table since it was loaded.
type kept struct {
	text    string
	listing []byte // as the kernel gave it back
}

// Open opens a socket in the calling thread's network namespace.
func Open() (*Conn, error) {
	socket, err := netlink.Dial(unix.NETLINK_NETFILTER, nil)
	if err != nil {
		return nil, fmt.Errorf("reach the firewall, which needs a kernel with nftables: %w", err)
	}
	_ = socket.SetWriteBuffer(4 << 20) // the usual size holds some hundred rules
	return &Conn{socket, map[string]kept{}}, nil
}

// Close leaves the tables in force.
func (c *Conn) Close() { c.socket.Close() }

// Keep makes the kernel hold a table, and reports whether it had to load it. The table is replaced in one step.
// From Linux 6.9, no other program can then change or flush it while c is open.
func (c *Conn) Keep(t Table) (loaded bool, err error) {
	text := t.String()
	if was := c.kept[t.Name]; was.text == text {
		if listing, _, err := c.list(t.Name); err == nil && bytes.Equal(listing, was.listing) {
			return false, nil
		}
	}
	delete(c.kept, t.Name)
	err = c.replace(t, ownerFlag|persistFlag)
	if errors.Is(err, unix.EOPNOTSUPP) {
		err = c.replace(t, 0)
	}
	if err != nil {
		return false, fmt.Errorf("load the firewall table %s: %w", t.Name, err)
	}
	listing, rules, err := c.list(t.Name)
	for _, chain := range t.Chains {
		rules -= len(chain.Rules)
	}
	if err != nil {
		return true, fmt.Errorf("read the firewall table %s back: %w", t.Name, err)
	} else if rules != 0 {
		return true, fmt.Errorf("another program changed the firewall table %s while it was being loaded", t.Name)
	}
	c.kept[t.Name] = kept{text, listing}
	return true, nil
}

func (c *Conn) replace(t Table, flags uint32) error {
	var b batch
	b.deleteTable(unix.NFPROTO_INET, t.Name)
	b.addTable(t, flags)
	return c.send(b)
}

// Own creates a table that no other program can change, and that ends with this socket.
func (c *Conn) Own(t Table) error {
	var b batch
	b.addTable(t, ownerFlag)
	return c.send(b)
}

// Replace removes the tables of a name, in whichever families they are, and loads others in the same step.
func (c *Conn) Replace(name string, tables ...Table) error {
	delete(c.kept, name)
	listed, err := c.dump(unix.NFT_MSG_GETTABLE, unix.NFPROTO_UNSPEC, "", "")
	if err != nil {
		return err
	}
	var b batch
	for _, old := range listed {
		if old.text(unix.NFTA_TABLE_NAME) == name {
			b.deleteTable(old.family, name)
		}
	}
	for _, t := range tables {
		b.addTable(t, 0)
	}
	return c.send(b)
}

// Delete removes the tables of a name, in whichever families they are.
func (c *Conn) Delete(name string) error {
	if err := c.Replace(name); err != nil {
		return fmt.Errorf("remove the firewall table %s: %w", name, err)
	}
	return nil
}

// Tables returns the names of the tables of all families.
func (c *Conn) Tables() (names []string, err error) {
	listed, err := c.dump(unix.NFT_MSG_GETTABLE, unix.NFPROTO_UNSPEC, "", "")
	for _, table := range listed {
		names = append(names, table.text(unix.NFTA_TABLE_NAME))
	}
	return names, err
}

// Has reports whether an inet table exists.
func (c *Conn) Has(name string) bool {
	listing, _, _ := c.list(name)
	return len(listing) > 0
}

// list returns a table with its chains and rules, as bytes that differ after any change to them.
func (c *Conn) list(table string) (listing []byte, rules int, err error) {
	for _, kind := range []int{unix.NFT_MSG_GETTABLE, unix.NFT_MSG_GETCHAIN, unix.NFT_MSG_GETRULE} {
		objects, err := c.dump(kind, unix.NFPROTO_INET, table, "")
		if err != nil {
			return nil, 0, err
		}
		for _, o := range objects {
			listing = append(listing, o.raw...)
		}
		rules = len(objects)
	}
	return listing, rules, nil
}

// send returns the first error of a batch.
func (c *Conn) send(b batch) error {
	if b.err != nil || len(b.messages) == 0 {
		return b.err
	}
	edge := func(kind netlink.HeaderType) []netlink.Message {
		return []netlink.Message{{Header: netlink.Header{Type: kind, Flags: netlink.Request}, Data: header(0, unix.NFNL_SUBSYS_NFTABLES)}}
	}
	b.messages[len(b.messages)-1].Header.Flags |= netlink.Acknowledge
	c.prepare()
	if _, err := c.socket.SendMessages(slices.Concat(edge(unix.NFNL_MSG_BATCH_BEGIN), b.messages, edge(unix.NFNL_MSG_BATCH_END))); err != nil {
		return err
	}
	_, err := c.socket.Receive()
	return err
}

// prepare discards the further errors of an earlier batch.
func (c *Conn) prepare() {
	_ = c.socket.SetDeadline(time.Now().Add(answerTime))
	if raw, err := c.socket.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			for err == nil || errors.Is(err, unix.ENOBUFS) {
				_, _, err = unix.Recvfrom(int(fd), nil, unix.MSG_DONTWAIT|unix.MSG_TRUNC)
			}
		})
	}
}

package policy

import (
	"fmt"
	"runtime"
	"strings"
	"testing"
	"time"
)

func repeated(n int, each func(i int) string) string {
	var b strings.Builder
	for i := range n {
		b.WriteString(each(i))
	}
	return b.String()
}

// Each file is within 1 MiB and 4096 flows as written, and multiplies something by something else.
func TestLargeFilesAreSettledWithLittleMemory(t *testing.T) {
	const top, mostBytes = "rate = '1gbit'\nmax_delay = '10s'\n", 200 << 20
	flows := func(n int, format string) string {
		return repeated(n, func(i int) string { return "[[flow]]\n" + fmt.Sprintf(format, i) + "\n" })
	}
	list := func(n int, each func(i int) string) string {
		return "[" + repeated(n, func(i int) string { return each(i) + "," }) + "]\n"
	}
	address := func(i int) string { return fmt.Sprintf("'10.%d.%d.%d'", i>>16, i>>8&255, i&255) }
	peers := gateway(4000)
	for _, c := range []struct {
		name, text string
		facts      Facts
		refusal    string
	}{
		{"hosts times flows", flows(2048, "name = 'h%d'\nhost = 'h%[1]d'\nproto = 6") + flows(2048, "name = 'f%d'\nmark = %[1]d"), Facts{}, "4096"},
		{"hosts times bypass flows", flows(2000, "name = 'f%d'\nmark = %[1]d\nmode = 'bypass'") + flows(2000, "name = 'h%d'\nhost = 'h%[1]d'"), Facts{}, ""},
		{"peers times flows", flows(4096, "name = 'f%d'\nmark = %[1]d"), peers, "4096"},
		{"peers times fewer flows", flows(1000, "name = 'f%d'\nmark = %[1]d"), peers, ""},
		{"peers times open flows", flows(4000, "name = 'f%d'\nmark = %[1]d\ndst = '10.0.0.0/8'\nmode = 'bypass'"), peers, ""},
		{"peers times wide prefixes", "[[flow]]\nname = 'a'\ndst = " + list(50000, func(int) string { return "'10.0.0.0/8'" }), peers, ""},
		{"peers times addresses", "[[flow]]\nname = 'a'\ndst = " + list(60000, func(i int) string { return address(60000 - i) }), peers, ""},
		{"named peers times flows", "[[flow]]\nname = 'a'\nproto = 17\nmode = 'open'\npeer = " + list(4000, func(i int) string { return "'" + key(i) + "'" }) +
			"[[flow]]\nname = 'b'\nmark = " + list(90000, func(i int) string { return fmt.Sprint(2 * i) }), peers, ""},
		{"flows times a long list", flows(4000, "name = 'f%d'\nmark = %[1]d") + "[[flow]]\nname = 'z'\nmark = " +
			list(90000, func(i int) string { return fmt.Sprint(2 * i) }), ethernet, ""},
		{"ragged ranges", "[[flow]]\nname = 'a'\nmark = " + list(40000, func(i int) string { return fmt.Sprintf("'%d-%d'", i<<16+1, i<<16+65534) }), ethernet, "ranges"},
	} {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		start := time.Now()
		config, err := Parse("large.toml", []byte(top+c.text))
		if err != nil {
			t.Fatalf("%s: %v", c.name, err)
		}
		_, err = config.Plan(c.facts)
		runtime.ReadMemStats(&after)
		used := after.TotalAlloc - before.TotalAlloc
		t.Logf("%s: %d MiB allocated in %v", c.name, used>>20, time.Since(start).Round(time.Millisecond))
		if (err != nil) != (c.refusal != "") || !strings.Contains(fmt.Sprint(err), c.refusal) {
			t.Errorf("%s: got %.300v, want a refusal with %q", c.name, err, c.refusal)
		}
		if used > mostBytes {
			t.Errorf("%s: allocated %d MiB, want at most %d", c.name, used>>20, mostBytes>>20)
		}
	}
}

func TestARateAtTheLinksSpeedIsRefused(t *testing.T) {
	facts := ethernet
	facts.SpeedBPS = 100e6
	for _, rate := range []string{"100mbit", "98.5mbit"} {
		_, err := tryPlan("rate = '"+rate+"'", facts)
		wantText(t, rate, err, "leaves 98.44 Mbit/s")
	}
	mustPlan(t, "rate = '98.4mbit'", facts)
}

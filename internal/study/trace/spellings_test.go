package trace

import (
	"bytes"
	"encoding/csv"
	"encoding/json"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"
)

// The files in testdata/spellings hold one made-up trace, as different tools would save it.
const spellings = "testdata/spellings"

func loadText(text string, o Options) (*Trace, error) {
	o.Stdin = strings.NewReader(text)
	return Load(Stdin, o)
}

func cleanPackets(t testing.TB) []Packet {
	clean, err := Load(filepath.Join(spellings, "clean.tsv"), Options{})
	if err != nil {
		t.Fatal(err)
	}
	return clean.Packets
}

// samePackets ignores the connections, which only some spellings have.
func samePackets(a, b []Packet) bool {
	return slices.EqualFunc(a, b, func(p, q Packet) bool { return p.Time == q.Time && p.Size == q.Size && p.Up == q.Up })
}

func TestSpellings(t *testing.T) {
	text, err := os.ReadFile(filepath.Join(spellings, "expected.json"))
	var expected map[string]struct {
		Up, Down int
		Bytes    int64
		Seconds  float64 `json:"duration_s"`
	}
	if err != nil || json.Unmarshal(text, &expected) != nil || len(expected) != 17 {
		t.Fatalf("expected.json lists %d files: %v", len(expected), err)
	}
	warned := map[string]string{"total-row.csv": "total", "any-interface.pcap": "60 duplicates"}
	for name, want := range expected {
		got, err := Load(filepath.Join(spellings, name), Options{})
		if err != nil {
			t.Error(err)
			continue
		}
		up, seconds := len(Direction(got.Packets, true)), Duration(got.Packets).Seconds()
		if up != want.Up || len(got.Packets)-up != want.Down || Bytes(got.Packets) != want.Bytes || math.Abs(seconds-want.Seconds) > 1e-9 {
			t.Errorf("%s: %d of %d packets up, %d bytes, %v s; want %+v", name, up, len(got.Packets), Bytes(got.Packets), seconds, want)
		}
		if all := strings.Join(got.Warnings, "\n"); (all == "") != (warned[name] == "") || !strings.Contains(all, warned[name]) {
			t.Errorf("%s: warned %q, want %q", name, all, warned[name])
		}
	}
}

// A spelling is some columns, and how a packet is written in them. gap is the time since the packet before.
type spelling struct {
	headings string // separated by commas
	cells    func(p Packet, gap time.Duration) []any
}

func either[T any](up bool, a, b T) T {
	if up {
		return a
	}
	return b
}

func timeSpellings() (out []spelling) {
	start := time.Date(2026, 1, 1, 23, 59, 59, 0, time.UTC) // so that the date changes
	add := func(headings string, cell func(at, gap time.Duration) any) {
		for heading := range strings.SplitSeq(headings, "|") {
			out = append(out, spelling{heading, func(p Packet, gap time.Duration) []any { return []any{cell(p.Time, gap)} }})
		}
	}
	add("time|ts|Timestamp|frame.time_relative|Time (s)|rel_time|arrival_time|recv_time|seconds|t", func(at, _ time.Duration) any { return at.Seconds() })
	add("time_ms|timeMs|TIMEMS|Time [ms]|milliseconds|elapsed_millis", func(at, _ time.Duration) any { return at.Seconds() * 1e3 })
	add("ts_us|time (µs)|timestampMicros", func(at, _ time.Duration) any { return at.Microseconds() })
	add("time_ns|nanos", func(at, _ time.Duration) any { return at.Nanoseconds() })
	add("timestamp", func(at, _ time.Duration) any { return start.Add(at).UnixMicro() })
	add("epoch", func(at, _ time.Duration) any { return start.Add(at).UnixNano() })
	add("delta_time|iat|frame.time_delta|inter_arrival_time|InterArrival|gap|time_diff|time_since_last_packet|Delta time|inter_packet_delay|Time delta from previous frame", func(_, gap time.Duration) any { return gap.Seconds() })
	add("iat_ms|deltaMs", func(_, gap time.Duration) any { return gap.Seconds() * 1e3 })
	for _, layout := range []string{
		time.RFC3339Nano, "2006-01-02 15:04:05.000000-07:00", "15:04:05.000000", "Jan _2, 2006 15:04:05.000000000 MST",
		"02/01/2006 15:04:05.000000", "01/02/2006 3:04:05.000000 PM", "02.01.2006 15:04:05,000000",
	} {
		add("Time|frame.time|datetime", func(at, _ time.Duration) any { return start.Add(at).Format(layout) })
	}
	return append(out,
		spelling{"ts_sec,ts_usec", func(p Packet, _ time.Duration) []any {
			return []any{start.Add(p.Time).Unix(), start.Add(p.Time).Nanosecond() / 1e3}
		}},
		spelling{"frame.time_delta,frame.time_relative,tcp.time_relative", func(p Packet, gap time.Duration) []any {
			return []any{gap.Seconds(), p.Time.Seconds(), p.Time.Seconds() / 2}
		}})
}

func sizeSpellings() (out []spelling) {
	add := func(headings string, cells func(size int) []any) {
		for heading := range strings.SplitSeq(headings, "|") {
			out = append(out, spelling{heading, func(p Packet, _ time.Duration) []any { return cells(p.Size) }})
		}
	}
	add("size|len|bytes|ip.len|IP Length|pkt_len|packetSize|pktsize|Size (bytes)|total_length", func(n int) []any { return []any{n} })
	add("frame.len|Frame Length|wire_len", func(n int) []any { return []any{n + 14} })
	add("ipv6.plen", func(n int) []any { return []any{n - 40} })
	add("size_bits", func(n int) []any { return []any{8 * n} })
	add("size (kB)", func(n int) []any { return []any{float64(n) / 1000} })
	add("tcp.len,ip.hdr_len,frame.len,ip.len,tcp.window_size|payload_size,header_length,caplen,packet_size,cumulative_bytes", func(n int) []any { return []any{n - 52, 20, n + 14, n, 502} })
	add("ip.len,ipv6.plen", func(n int) []any { return either(n%3 == 0, []any{n, ""}, []any{"", n - 40}) })
	return out
}

func directionSpellings() (out []spelling) {
	add := func(headings string, up, down []any) {
		for heading := range strings.SplitSeq(headings, "|") {
			out = append(out, spelling{heading, func(p Packet, _ time.Duration) []any { return either(p.Up, up, down) }})
		}
	}
	for _, values := range [][2]any{{"up", "down"}, {"OUT", "IN"}, {"1.0", "-1.0"}, {"+1", "-1"}, {"s", "r"}, {"client->server", "server->client"}, {"tx", "rx"}} {
		add("direction|Dir|pkt_direction", values[:1], values[1:])
	}
	add("type", []any{"sent"}, []any{"received"})
	add("outgoing|c2s|is_uplink|fromClient", []any{"True"}, []any{"False"})
	add("incoming|s2c|isInbound|from_server", []any{0}, []any{1})
	for _, hosts := range [][2]any{
		{"192.0.2.10", "198.51.100.20"}, {"2001:db8::1", "2001:db8:1::2"}, {"laptop", "www.example.com"}, {"10.0.0.2", "www.example.com"},
		{"[2001:db8::1]:50000", "[2001:db8::2]:443"}, {"192.0.2.10:50000", "198.51.100.20:443"}, {"00:00:5e:00:53:01", "00:00:5e:00:53:fe"},
	} {
		add("src,dst|Source,Destination|ip.src,ip.dst|src_ip,dst_ip|srcaddr,dstaddr|from,to", hosts[:], []any{hosts[1], hosts[0]})
	}
	const client, server, mine, router = "2001:db8::1", "2001:db8:1::2", "00:00:5e:00:53:01", "00:00:5e:00:53:fe"
	add("eth.src,eth.dst,ip.src,ip.dst,ipv6.src,ipv6.dst,tcp.srcport,tcp.dstport",
		[]any{mine, router, "", "", client, server, 50000, 443}, []any{router, mine, "", "", server, client, 443, 50000})
	return out
}

// TestAnyTableOfKnownColumns writes the clean trace with columns of any spelling, in any order, with any separator.
func TestAnyTableOfKnownColumns(t *testing.T) {
	want := cleanPackets(t)
	extras := []spelling{
		{"ip.ttl,tcp.flags.ns,label", func(p Packet, _ time.Duration) []any { return []any{either(p.Up, 64, 57), 0, "news; sport"} }},
		{"rtt_ms,Remarks", func(p Packet, _ time.Duration) []any { return []any{71.7, ""} }},
		{"tcp.stream", func(Packet, time.Duration) []any { return []any{1} }},
	}
	kinds := [][]spelling{timeSpellings(), sizeSpellings(), directionSpellings(), extras}
	rapid.Check(t, func(t *rapid.T) {
		rows := make([][]any, 1+len(want))
		for _, kind := range kinds {
			s := kind[rapid.IntRange(0, len(kind)-1).Draw(t, "spelling")]
			for heading := range strings.SplitSeq(s.headings, ",") {
				rows[0] = append(rows[0], heading)
			}
			for i, p := range want {
				rows[1+i] = append(rows[1+i], s.cells(p, p.Time-want[max(i-1, 0)].Time)...)
			}
		}
		order := make([]int, len(rows[0]))
		for i := range order {
			order[i] = i
		}
		order = rapid.Permutation(order).Draw(t, "order")
		var b bytes.Buffer
		w := csv.NewWriter(&b)
		w.Comma, w.UseCRLF = rapid.SampledFrom([]rune(",;\t|")).Draw(t, "separator"), rapid.Bool().Draw(t, "CRLF")
		for _, row := range rows {
			var cells []string
			for _, i := range order {
				cells = append(cells, fmt.Sprint(row[i]))
			}
			w.Write(cells)
		}
		w.Flush()
		got, err := loadText(b.String(), Options{})
		if err != nil {
			t.Fatalf("%v\n%.400s", err, b.String())
		}
		if !samePackets(got.Packets, want) || got.Warnings != nil {
			t.Fatalf("%v\n%q\n%v\n%.400s", got.Reading, got.Warnings, got.Packets[:3], b.String())
		}
	})
}

// writeTable writes the clean trace, one line for each packet.
func writeTable(t testing.TB, head string, row func(n int, seconds float64, size int, up bool) string) string {
	var b strings.Builder
	b.WriteString(head)
	for i, p := range cleanPackets(t) {
		b.WriteString(row(i+1, p.Time.Seconds(), p.Size, p.Up) + "\n")
	}
	return b.String()
}

// rows is writeTable with a format, whose arguments are the row's number, the seconds, the size, the signed size, the
// direction's value, the source and the destination, the milliseconds, and the size of an Ethernet frame.
func rows(t testing.TB, head, format, up, down string) string {
	return writeTable(t, head, func(n int, seconds float64, size int, isUp bool) string {
		const client, server = "192.0.2.10", "198.51.100.20"
		return fmt.Sprintf(format, n, fmt.Sprintf("%.6f", seconds), size, sign(isUp)*size, either(isUp, up, down),
			either(isUp, client, server), either(isUp, server, client), fmt.Sprintf("%.3f", seconds*1e3), size+14)
	})
}

func TestOtherLayoutsAndTheirFlags(t *testing.T) {
	want := cleanPackets(t)
	columns := func(pairs ...string) Options {
		o := Options{Columns: map[string]string{}}
		for pair := range slices.Chunk(pairs, 2) {
			o.Columns[pair[0]] = pair[1]
		}
		return o
	}
	last := 0.0
	gaps := writeTable(t, "", func(_ int, seconds float64, size int, up bool) string {
		defer func() { last = seconds }()
		return fmt.Sprintf("%.6f %d", seconds-last, sign(up)*size)
	})
	// Each file is read rightly as it is, or gives a message with the flag, and is read rightly with that.
	for name, c := range map[string]struct {
		text, flag string
		options    Options
	}{
		"no header, direction last":   {text: rows(t, "", "%[2]s %[3]d %[5]s", "1", "-1")},
		"no header, direction second": {text: rows(t, "", "%[2]s,%[5]s,%[3]d", "1", "-1")},
		"no header, words first":      {text: rows(t, "", "%[5]s\t%[3]d\t%[2]s", "out", "in")},
		"no header, s and r":          {text: rows(t, "", "%[2]s,%[5]s,%[3]d", "s", "r")},
		"no header, numbered":         {text: rows(t, "", "%[1]d,%[2]s,%[4]d", "", "")},
		"no header, size first":       {text: rows(t, "", "%[4]d\t%[2]s", "", "")},
		"no header, addresses":        {text: rows(t, "", "%[2]s\t%[6]s\t%[7]s\t%[3]d", "", "")},
		"another language":            {text: rows(t, "Zeit (ms);Quelle;Ziel;Größe\n", "%[8]s;%[6]s;%[7]s;%[3]d", "", "")},
		"aligned by spaces":           {text: rows(t, "  time (ms)   size  direction\n", "%11[8]s %6[3]d  %[5]s", "up", "down")},
		"a commented header":          {text: rows(t, "# Packets,60\n# size,time_ms\n", "%[4]d,%[8]s", "", "")},
		"details above":               {text: rows(t, "Exported,2026-03-14\nPackets,60\ntime,size\n", "%[2]s,%[4]d", "", "")},
		"a dated title":               {text: rows(t, "Exported 2026-03-14 09:26:53\n2026-03-14 09:26:53\ntime;size\n", "%[2]s;%[4]d", "", "")},
		"a sentence above spaces":     {text: rows(t, "Run 1 of 5\n", "%[2]s %[4]d", "", "")},
		"a comment that ends empty":   {text: rows(t, "# time_ms,size,\n", "%[8]s,%[4]d,", "", "")},
		"words first, decimal commas": {text: strings.ReplaceAll(rows(t, "", "%[5]s %[3]d %[2]s", "out", "in"), ".", ",")},
		"units below":                 {text: rows(t, "time,size\nms,bytes\n", "%[8]s,%[4]d", "", "")},
		"row numbers from R":          {text: rows(t, "\"time\" \"size\"\n", "\"%[1]d\" %[2]s %[4]d", "", "")},
		"row numbers last":            {text: rows(t, "time,size,\n", "%[2]s,%[4]d,%[1]d", "", "")},
		"a numbered column called #":  {text: rows(t, "#,time,size\n", "%[1]d,%[2]s,%[4]d", "", "")},
		"signed times, named":         {text: rows(t, "size,time\n", "%[3]d,%[5]s%[2]s", "", "-")},
		"signed sizes as direction":   {text: rows(t, "time,direction\n", "%[2]s,%[4]d", "", "")},
		"signed sizes and addresses":  {text: rows(t, "time,dst,src,size\n", "%[2]s,%[6]s,%[7]s,%[4]d", "", "")},
		"an old TShark":               {text: rows(t, "Capturing on 'eth0'\n", "  %[2]s %[6]s -> %[7]s TLSv1.2 %[9]d Application Data, Alert", "", "")},
		"TShark with tabs":            {text: rows(t, "", "%[1]d\t%[2]s\t%[6]s\t→\t%[7]s\tTCP\t%[9]d\t[ACK]", "", "")},
		"a length, not Wireshark's":   {text: rows(t, "time,src,dst,protocol,length\n", "%[2]s,%[6]s,%[7]s,TCP,%[3]d", "", "")},
		"TShark's columns":            {text: rows(t, "_ws.col.Time,_ws.col.Source,_ws.col.Destination,_ws.col.Length,_ws.col.Info\n", "%[2]s,%[6]s,%[7]s,%[9]d,[SYN, ACK]", "", "")},
		"a stray quotation mark":      {text: rows(t, "time,size,note\n", "%[2]s,%[4]d,\"5 inch", "", "")},

		"0 and 1":         {rows(t, "time,size,direction\n", "%[2]s,%[3]d,%[5]s", "0", "1"), "--uplink-value", Options{UplinkValue: "0"}},
		"unknown words":   {rows(t, "time,size,dir\n", "%[2]s,%[3]d,%[5]s", "hin", "her"), "--uplink-value", Options{UplinkValue: "hin"}},
		"an unknown flag": {rows(t, "time,size,mine\n", "%[2]s,%[3]d,%[5]s", "y", "n"), "--columns", Options{Columns: map[string]string{"direction": "mine"}, UplinkValue: "y"}},
		"no unit":         {rows(t, "time,size\n", "%[8]s,%[4]d", "", ""), "--time-unit", Options{TimeUnit: "ms"}},
		"unnamed gaps":    {gaps, "--columns gap", columns("gap", "1")},
		"unnamed frames":  {rows(t, "time,size,dir\n", "%[2]s,%[9]d,%[5]s", "up", "down"), "--link-header", Options{LinkHeader: new(14)}},
		"many numbers":    {rows(t, "", "%[2]s,%[9]d,%[4]d", "", ""), "--columns", columns("time", "1", "size", "3")},
		"two sizes":       {rows(t, "time,length,size\n", "%[2]s,%[1]d,%[4]d", "", ""), "--columns size", columns("size", "size")},
		"two times":       {rows(t, "t,time,size\n", "%[1]d,%[2]s,%[4]d", "", ""), "--columns time", columns("time", "Time")},
		"only a payload":  {rows(t, "time,tcp.len\n", "%[2]s,%[4]d", "", ""), "--columns size", columns("size", "tcp.len")},
		"a damaged row":   {rows(t, "", "%[2]s %[4]d", "", "") + "3.0 many\n", "--skip-bad-rows", Options{SkipBadRows: true}},
		"colons":          {rows(t, "", "%[2]s:%[4]d", "", ""), "--separator", Options{Separator: ":"}},
	} {
		got, err := loadText(c.text, Options{})
		if c.flag != "" {
			said := fmt.Sprint(err)
			if err == nil {
				said = strings.Join(got.Warnings, "\n")
			}
			if !strings.Contains(said, c.flag) {
				t.Errorf("%s: got %q, want a message with %q", name, said, c.flag)
			}
			got, err = loadText(c.text, c.options)
		}
		if err != nil {
			t.Errorf("%s: %v", name, err)
		} else if !samePackets(got.Packets, want) || got.Warnings != nil && !c.options.SkipBadRows {
			t.Errorf("%s: %v\n%q\n%v", name, got.Reading, got.Warnings, got.Packets[:3])
		}
	}
}

func TestCells(t *testing.T) {
	for _, c := range []struct {
		text, format string
		options      Options
		size         int
	}{
		{"0.0\t1.0\n0.5\t-999\n1.0\t888\n", "wang", Options{}, 514},
		{"0\t1\n0.5\t-1\n1\t1\n", "wang", Options{SizeUnit: "512"}, 512},
		{"0\t-1\n0.5\t1\n1\t-1\n", "wang", Options{UplinkValue: "-1"}, 514},
		{"0\t1\n0.5\t-1\n1\t1\n", "plain", Options{Format: "plain"}, 1},
		{"time,direction\n0,1\n0.5,-1\n1,1\n", "table", Options{}, 514},
		{"dir,time\nout,0\nin,0.5\nout,1\n", "table", Options{}, 514},
		{"09:26:53.0,out\n09:26:53.5,in\n09:26:54.0,out\n", "table", Options{}, 514},
		{"Run 1 of 5\n0.0\n-0.5\n1.0\n", "tiktok", Options{}, 514},
		{"0,00\n-0,50\n1,00\n", "tiktok", Options{}, 514},
		{"0.0\n-0.5\n1.0\n", "tiktok", Options{}, 514},
		{"0,sn\n500000000,rp\n1000000000,sp\n", "maybenot", Options{}, 514},
	} {
		want := []Packet{{0, c.size, true, 0}, {time.Second / 2, c.size, false, 0}, {time.Second, c.size, true, 0}}
		if got, err := loadText(c.text, c.options); err != nil || !samePackets(got.Packets, want) || got.Reading.Format != c.format {
			t.Errorf("%q: got %+v, %v; want %s with packets of %d bytes", c.text, got, err, c.format, c.size)
		}
	}
}

func TestRowsThatAreNoPacketsAreCounted(t *testing.T) {
	const header = "frame.time_delta\tip.src\tip.dst\tip.len\tframe.len\n"
	got, err := loadText(header+"0\t10.0.0.2\t192.0.2.1\t60\t74\n"+
		"1\t\t\t\t42\n"+ // ARP, whose gap still counts
		"1\t10.0.0.2\t224.0.0.251\t80\t94\n"+header+
		"1\t192.0.2.1,10.0.0.2\t10.0.0.2,192.0.2.1\t576,548\t590\n"+ // an ICMP error with the packet that it quotes
		"1\t10.0.0.2\t192.0.2.1\t0\t\n1\t10.0.0.2\t192.0.2.1\tNaN\t\n"+
		"5 packets captured\nTotal\t\t\t716\t800\n", Options{})
	if err != nil {
		t.Fatal(err)
	}
	if want := []Packet{{0, 60, true, 0}, {3 * time.Second, 576, false, 0}}; !samePackets(got.Packets, want) {
		t.Errorf("got %v, want %v", got.Packets, want)
	}
	if counts := fmt.Sprint(got.Reading.LeftOut); counts != "map[no_size:1 not_ip:1 other_hosts:1 size_0:1 text:1 total:1]" {
		t.Errorf("left out %s", counts)
	}
	unlabelled := rows(t, "", "%[2]s %[4]d", "", "") + "2.102395 -41439\n"
	if got, err := loadText(unlabelled, Options{}); err != nil || len(got.Packets) != 60 || got.Reading.LeftOut["total"] != 1 {
		t.Errorf("a total with no label gave %+v, %v", got, err)
	}
}

func TestResultsThatCannotBeRight(t *testing.T) {
	fromTheServer := strings.SplitAfterN(rows(t, "", "%[2]s,%[6]s,%[7]s,%[3]d", "", ""), "\n", 5)[4]
	for want, c := range map[string]struct {
		text    string
		options Options
	}{
		"one way (up), by the sign":      {text: rows(t, "", "%[2]s %[3]d", "", "")},
		"one way (up), by the addresses": {text: rows(t, "time,src,dst,size\n", "%[2]s,a,b,%[3]d", "", "")},
		"every size is 1":                {rows(t, "", "%[2]s %[5]s", "1", "-1"), Options{Format: "plain"}},
		"a bare IP header":               {text: rows(t, "", "%[2]s %[5]s", "20", "-20")},
		"more than an IP packet":         {text: rows(t, "", "%[2]s %[4]d00", "", "")},
		"is not one that can be read":    {text: rows(t, "time_min,size\n", "%[2]s,%[4]d", "", "")},
		"the same time":                  {text: rows(t, "time,size\n", "0,%[4]d", "", "")},
		"name it with --client":          {text: fromTheServer},
	} {
		if got, err := loadText(c.text, c.options); err != nil || !strings.Contains(strings.Join(got.Warnings, "\n"), want) {
			t.Errorf("got %+v, %v; want a warning with %q", got, err, want)
		}
	}
}

func TestWrittenTracesAreReadBack(t *testing.T) {
	for _, format := range OutputFormats {
		want := cleanPackets(t)
		var b strings.Builder
		if err := format.Write(&b, want); err != nil {
			t.Fatal(err)
		}
		sample := map[string]string{"plain": "clean.tsv", "wang": "tor-cells.cell", "maybenot": "maybenot.log"}[format.Name]
		if text, err := os.ReadFile(filepath.Join(spellings, sample)); err != nil || string(text) != b.String() {
			t.Errorf("%s differs from %s: %v\n%.100s", format.Name, sample, err, b.String())
		}
		if got, err := loadText(b.String(), Options{}); err != nil || got.Reading.Format != format.Name {
			t.Errorf("%s was read as %+v, %v", format.Name, got, err)
		}
	}
}

// endless repeats its text for ever.
type endless struct {
	text string
	at   int
}

func (e *endless) Read(p []byte) (int, error) {
	for i := range p {
		p[i], e.at = e.text[e.at], (e.at+1)%len(e.text)
	}
	return len(p), nil
}

func TestEndlessInputIsRefused(t *testing.T) {
	pcap, pcapng := samples(t)
	for _, c := range []struct{ start, repeated, want string }{
		{"", "0", "longer than the limit"},
		{"0 60\n", "1", "line 2 is longer than the limit"},
		{"", "title\n", "first 50 lines"},
		{"", "time,size\n", "first 50 lines"},
		{"0 60\n", "\n", "are empty"},
		{"0 60\n", "#\n", "are no packets"},
		{string(pcap) + "\x00\x00\x00\x00\x00\x00\x00\x00\xff\xff\xff\x0f\xff\xff\xff\x0f", "x", "damaged after 3 packets"},
		{string(pcapng) + "\x99\x00\x00\x00\xf0\xff\xff\xff", "x", "longer than the limit"},
	} {
		_, err := Load(Stdin, Options{Stdin: io.MultiReader(strings.NewReader(c.start), &endless{text: c.repeated})})
		if err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("endless %q: got %v, want %q", c.repeated, err, c.want)
		}
	}
}

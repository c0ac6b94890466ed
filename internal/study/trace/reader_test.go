package trace

import (
	"bytes"
	"compress/gzip"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"pfshaper/internal/study/trace/tracetest"
)

type totals struct {
	Packets   int    `json:"packets"`
	Original  int    `json:"original_bytes"`
	Captured  int    `json:"captured_bytes"`
	Untimed   int    `json:"packets_without_timestamp"`
	First     string `json:"first_timestamp"`
	Last      string `json:"last_timestamp"`
	LinkTypes []int  `json:"link_types"`
}

func tally(data []byte) (sum totals, warnings []string, err error) {
	r, err := NewReader("x.pcap", bytes.NewReader(data))
	if err != nil {
		return sum, nil, err
	}
	sum.LinkTypes = []int{}
	for {
		p, err := r.Next()
		if err == io.EOF {
			slices.Sort(sum.LinkTypes)
			return sum, r.Warnings(), nil
		} else if err != nil {
			return sum, nil, err
		}
		p.Decode(new(Headers))
		sum.Packets, sum.Original, sum.Captured = sum.Packets+1, sum.Original+p.Length, sum.Captured+p.Captured
		if !slices.Contains(sum.LinkTypes, p.LinkType) {
			sum.LinkTypes = append(sum.LinkTypes, p.LinkType)
		}
		if !p.Timed {
			sum.Untimed++
		} else if sum.Last = fmt.Sprintf("%d.%09d", p.Time.Unix(), p.Time.Nanosecond()); sum.First == "" {
			sum.First = sum.Last
		}
	}
}

func zipped(data []byte) []byte {
	var b bytes.Buffer
	z := gzip.NewWriter(&b)
	z.Write(data)
	z.Close()
	return b.Bytes()
}

func TestCapturesAgreeWithTShark(t *testing.T) {
	dir := tracetest.Data(t, "captures")
	text, err := os.ReadFile(filepath.Join(dir, "expected.json"))
	var expected map[string]totals
	if err != nil || json.Unmarshal(text, &expected) != nil || len(expected) < 34 {
		t.Fatalf("expected.json lists %d files: %v", len(expected), err)
	}
	for name, want := range expected {
		data, err := os.ReadFile(filepath.Join(dir, name))
		if err != nil {
			t.Fatal(err)
		}
		for _, form := range [][]byte{data, zipped(data)} {
			if got, warnings, err := tally(form); err != nil || warnings != nil || !reflect.DeepEqual(got, want) {
				t.Errorf("%s:\n got %+v, %v, %v\nwant %+v", name, got, warnings, err, want)
			}
		}
	}
}

// samples returns a pcap and a pcapng file, each with three frames of 104 bytes.
func samples(t testing.TB) (pcap, pcapng []byte) {
	var classic tracetest.Capture
	var b bytes.Buffer
	ng, err := pcapgo.NewNgWriter(&b, layers.LinkTypeEthernet)
	if err != nil {
		t.Fatal(err)
	}
	frame := tracetest.UDP("192.0.2.1:40000", "192.0.2.2:53", make([]byte, 62))
	for i := range time.Duration(3) {
		classic.Add(i, frame)
		if err := ng.WritePacket(gopacket.CaptureInfo{Timestamp: tracetest.Epoch.Add(i), CaptureLength: 104, Length: 104}, frame); err != nil {
			t.Fatal(err)
		}
	}
	ng.Flush()
	return classic.Bytes(), b.Bytes()
}

func TestACutAnywhereKeepsTheWholePackets(t *testing.T) {
	pcap, pcapng := samples(t)
	for record, data := range map[int][]byte{16 + 104: pcap, 32 + 104: pcapng} {
		for kept := range 3*record + 1 {
			got, warnings, err := tally(data[:len(data)-3*record+kept])
			if err != nil || got.Packets != kept/record || (warnings == nil) != (kept%record == 0) {
				t.Fatalf("%d bytes of %d-byte records: %d packets, %v, %v", kept, record, got.Packets, warnings, err)
			}
		}
	}
	for _, data := range [][]byte{pcap, []byte("0 1\n1 2\n2 3\n")} {
		z := zipped(data)
		if got, warnings, err := tally(z[:len(z)-4]); err != nil || got.Packets != 3 || warnings == nil {
			t.Errorf("cut gzip: %d packets, %v, %v", got.Packets, warnings, err)
		}
	}
	if got, warnings, err := tally([]byte("0.1\t5\n0.2\t-")); err != nil || got.Packets != 1 || warnings == nil {
		t.Errorf("cut text: %d packets, %v, %v", got.Packets, warnings, err)
	}
}

func TestUnreadableFilesNameTheCause(t *testing.T) {
	pcap, pcapng := samples(t)
	const mangled = "1 0.5 192.0.2.1 ΓåÆ 192.0.2.2 TCP 74 [SYN]\n2 0.6 192.0.2.2 ΓåÆ 192.0.2.1 TCP 66 [ACK]\n" +
		"3 0.7 192.0.2.1 ΓåÆ 192.0.2.2 TCP 66 [ACK]\n"
	spoil := func(data []byte, at int) []byte { data = slices.Clone(data); data[at] ^= 0x7f; return data }
	for want, data := range map[string][]byte{
		"empty":                     nil,
		"cut off inside its header": pcap[:10],
		"damaged after 1 packets: capture length": spoil(pcap, 24+120+11),
		"id 127":                  spoil(pcapng, len(pcapng)-136+8),
		"checksum":                spoil(zipped(pcap), len(zipped(pcap))-6),
		"zstdcat":                 []byte("\x28\xb5\x2f\xfd...."),
		"tcpdump -w":              []byte("09:26:53.071750 IP 192.0.2.1.443 > 192.0.2.2.50000: UDP, length 32\n"),
		"binary data":             []byte("\x7fELF\x00\x00\n"),
		"no line holds a packet":  []byte("Dear diary,\nnothing today.\n"),
		`line 3: the size "abc"`:  []byte("0 1\r\n\r\n1 abc"),
		`line 1: the time "1.x"`:  []byte("1.x\t5\n2\t5\n"),
		`the size "1.5"`:          []byte("0 1\n1 1.5\n"),
		`the time "NaN"`:          []byte("0 1\nNaN 1\n"),
		`the time "\x1b[2J"`:      []byte("0 1\n\x1b[2J 1\n"),
		"it has 3 columns":        []byte("0,5,100\n"),
		"may mean 2 or 2000":      []byte("0;2.000\n"),
		`line 1: the time "NaN"`:  []byte("NaN 1\n0 1\n"),
		`line 1: the time "?"`:    []byte("?,1\n0,1\n"),
		`the time "#VALUE!"`:      []byte("0,1\n#VALUE!,1\n"),
		"a column is missing":     []byte("time,size\n,60\n,52\n"),
		`line 1: the time ""`:     []byte("\t1\n0\t1\n"),
		"--columns time=1,size=2": []byte("Abstand,Größe\n0.5,60\n0.1,-1500\n0.3,52\n"),
		`the size "(1,500)"`:      []byte("0.0;557\n0.1;(1,500)\n"),
		`the size "1500-"`:        []byte("0.0 557\n0.1 1500-\n"),
		"line 3: another header":  []byte("time,size\n0,60\nsize,time\n60,1\n"),
		`7 ("74"), 8 ("[SYN]"). Name them, as in --columns time=2,size=7`: []byte(mangled),
		`line 1: the time "out"`: []byte("out 0.0\n0.1 60\n0.2 -60\n"),
		"contradicts":            []byte("time,size,dir\n0,-5,up\n"),
	} {
		if _, _, err := tally(data); err == nil || !strings.HasPrefix(err.Error(), "x.pcap: ") || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with the file's name and %q", err, want)
		}
	}
}

func FuzzReader(f *testing.F) {
	pcap, pcapng := samples(f)
	for _, seed := range [][]byte{pcap, pcapng, zipped(pcap), []byte("time (ms);size;dir\n1,5;\"1.500\";up\n")} {
		f.Add(seed)
	}
	files, _ := filepath.Glob(filepath.Join(spellings, "*.*"))
	for _, file := range files {
		if data, err := os.ReadFile(file); err == nil {
			f.Add(data[:min(len(data), 300)])
		}
	}
	f.Add(readFile(f, numpyFiles, "one-wang.npy"))
	f.Add(readFile(f, numpyFiles, "set-stored.npz"))
	f.Fuzz(func(t *testing.T, data []byte) {
		loaded, err := Load(Stdin, Options{Stdin: bytes.NewReader(data)})
		if err == nil && (loaded.Packets[0].Time != 0 || !slices.IsSorted(Times(loaded.Packets))) {
			t.Errorf("the times do not rise from 0: %v", loaded.Packets)
		}
	})
}

func FuzzHeaders(f *testing.F) {
	for _, link := range []int{0, 1, 9, 101, 105, 113, 127, 276} {
		f.Add(link, tracetest.UDP("[2001:db8::1]:1", "[2001:db8::2]:2", nil))
	}
	f.Fuzz(func(t *testing.T, link int, data []byte) {
		var h Headers
		(&Record{LinkType: link, Length: len(data), Data: data}).Decode(&h)
		if h.Padding > len(data) || h.Radio > len(data) {
			t.Errorf("more than the %d bytes there are: %+v", len(data), h)
		}
	})
}

func TestHeadersAgreeWithGopacket(t *testing.T) {
	files, _ := filepath.Glob(filepath.Join(tracetest.Data(t, "captures"), "*.pcap*"))
	compared := 0
	for _, file := range files {
		r, err := Options{}.Open(file)
		if err != nil {
			t.Fatal(err)
		}
		for p, err := r.Next(); err == nil; p, err = r.Next() {
			var h Headers
			p.Decode(&h)
			if ip := gopacket.NewPacket(p.Data, layers.LinkType(p.LinkType), gopacket.NoCopy).NetworkLayer(); ip != nil {
				if got, want := fmt.Sprint(h.Src, "->", h.Dst), ip.NetworkFlow().String(); got != want && want != "->" {
					t.Errorf("%s: got %s, want %s", file, got, want)
				}
				compared++
			}
		}
		r.Close()
	}
	if compared < 400 {
		t.Errorf("compared only %d packets", compared)
	}
}

package trace

import (
	"bytes"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"pfshaper/internal/study/trace/tracetest"
)

const clean = "0.000000\t557\n0.125000\t-1500\n2.500000\t64279\n"

func TestTextAsPeopleSaveIt(t *testing.T) {
	utf16 := func(order unicode.Endianness, bom unicode.BOMPolicy) string {
		s, _ := unicode.UTF16(order, bom).NewEncoder().String(clean)
		return s
	}
	for _, text := range []string{
		clean,
		"Visit 3\n```\n０\t\t557\n0.125\t\t-1500\n2.5\t\t64279\n```\n",
		"time;size\n[ms];[B]\n0;557\n125;-1500\n2500;64279\n",
		"\ufefftime,size\r\n0,557\r\n0.125,-1500\r\n2.5,+64279",
		"0 557\r.125   -1500\r2.5\t64279\r",
		"sep=;\nMy trace of 2024\n\nZeit;Größe;\n0;557;\n0,125;-1.500;\n;;\n2,5;64.279;\n",
		"0,0 557\n0,125 -1500\n2,5 64279\n",
		"\"0\",\"557\"\n\"0,125\",\"−1 500\"\n\"2,5\",\"64279\"\n",
		"0.0, 557.000\n1.25E-01, \"-1,500\"\n2.4999999999999, 6.4279e4\n",
		",bytes,time (ms),Direction\n0,557,1000,Up\n1,1500,1125,down\n2,64279,3500,1\n",
		"# the time and size of packets\n# seconds bytes\n1700000000.1 557\n1700000002.6 64279\n1700000000.225,-1500\n",
		"No.,Time,Source,Destination,Length,Info\n1,0,10.0.0.2,192.0.2.1,571,\"a, b\"\n2,.125,192.0.2.1,10.0.0.2,1514,\n3,2.5,10.0.0.2,192.0.2.1,64293,c\n",
		utf16(unicode.LittleEndian, unicode.UseBOM), utf16(unicode.BigEndian, unicode.UseBOM),
	} {
		loaded, err := Load(Stdin, Options{Stdin: strings.NewReader(text)})
		if err != nil {
			t.Errorf("%q: %v", text, err)
			continue
		}
		var b bytes.Buffer
		if err := Write(&b, loaded.Packets); err != nil || b.String() != clean || loaded.Warnings != nil {
			t.Errorf("%q gave %q, %v, %v", text, b.String(), loaded.Warnings, err)
		}
	}
}

func TestTheClientOfACapture(t *testing.T) {
	var c tracetest.Capture
	for i, ends := range [][2]string{
		{"198.51.100.7:443", "192.0.2.1:50000"}, // the capture starts in mid-download
		{"192.0.2.1:50000", "198.51.100.7:443"},
		{"203.0.113.9:5004", "192.0.2.1:5004"}, // the ports say nothing, but the host is known by now
		{"[2001:db8::1]:50001", "[2001:db8::2]:443"},
		{"192.0.2.3:5353", "224.0.0.251:5353"},
	} {
		c.Add(time.Duration(i), append(tracetest.UDP(ends[0], ends[1], make([]byte, 100)), 0, 0, 0))
	}
	for client, want := range map[netip.Addr][]Packet{
		{}:                                  {{0, 128, false, 0}, {1, 128, true, 0}, {2, 128, false, 1}, {3, 148, true, 2}},
		netip.MustParseAddr("198.51.100.7"): {{0, 128, true, 0}, {1, 128, false, 0}},
	} {
		got, err := Load(Stdin, Options{Client: client, Stdin: bytes.NewReader(c.Bytes())})
		if err != nil || !slices.Equal(got.Packets, want) || !client.IsValid() && got.Client != "192.0.2.1" {
			t.Errorf("client %v: got %+v, %v; want %v", client, got, err, want)
		}
	}
	if _, err := Load(Stdin, Options{Client: netip.MustParseAddr("192.0.2.99"), Stdin: &c}); err == nil || !strings.Contains(err.Error(), "192.0.2.99") {
		t.Errorf("an absent client gave %v", err)
	}
}

func TestFolders(t *testing.T) {
	strays := map[string]string{"README": "1 2\n", "notes.md": "1 2\n", ".DS_Store": "\x00", "a/._1.tsv": "\x00", "labels.csv": "0,news\n"}
	for want, files := range map[string][]string{
		"[a-b a-b c ]": {"a-b-1.tsv", "a-b-2.CSV", "c_1.txt", "loose.tsv", "out/c-1.tsv"},
		"[a a b]":      {"a/1.tsv", "a/x-2", "b/1.tsv", "example-1.tsv"},
	} {
		dir := t.TempDir()
		write := func(name, text string) {
			os.MkdirAll(filepath.Dir(filepath.Join(dir, name)), 0o755)
			if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o644); err != nil {
				t.Fatal(err)
			}
		}
		for name, text := range strays {
			write(name, text)
		}
		if _, _, err := LoadDir(dir, Options{}); err == nil || !strings.Contains(err.Error(), "no traces") {
			t.Errorf("strays alone gave %v", err)
		}
		for _, name := range files {
			write(name, clean)
		}
		traces, warnings, err := LoadDir(dir, Options{})
		var labels []string
		for _, t := range traces {
			labels = append(labels, t.Label)
		}
		if err != nil || fmt.Sprint(labels) != want || len(warnings) != 2 {
			t.Errorf("got %v, %q, %v; want %s and two warnings", labels, warnings, err, want)
		}
		write("out/damaged.tsv", clean+"3\tmany\n")
		if _, _, err := LoadDir(dir, Options{}); (err == nil) != (filepath.Dir(files[0]) == ".") {
			t.Errorf("beside %s, damage in a subfolder gave %v", files[0], err)
		}
		write(files[0], clean+"3\tmany\n")
		if _, _, err := LoadDir(dir, Options{}); err == nil || !strings.Contains(err.Error(), files[0]+": line 4") {
			t.Errorf("a damaged trace gave %v", err)
		}
	}
}

func TestSplit(t *testing.T) {
	got := Split([]Packet{{1, 3100, true, 7}, {2, 1500, false, 0}}, 1500)
	if want := []Packet{{1, 1500, true, 7}, {1, 1500, true, 7}, {1, 100, true, 7}, {2, 1500, false, 0}}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestThePageLoads(t *testing.T) {
	traces, warnings, err := LoadDir(tracetest.Data(t, "web"), Options{})
	packets := 0
	for _, t := range traces {
		packets += len(t.Packets)
	}
	if err != nil || warnings != nil || len(traces) != 750 || packets != 863565 || traces[749].Label != "24" {
		t.Errorf("%d traces, %d packets, %v, %v", len(traces), packets, warnings, err)
	}
}

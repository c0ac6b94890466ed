package trace

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

// testdata/numpy/make.py says what the files beside it hold.
const arrays, numpyFiles = "testdata/arrays", "testdata/numpy"

func readFile(t testing.TB, path ...string) []byte {
	data, err := os.ReadFile(filepath.Join(path...))
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func labelsOf(traces []*Trace) (labels []string) {
	for _, t := range traces {
		labels = append(labels, t.Label)
	}
	return labels
}

func TestPublishedForms(t *testing.T) {
	var expected map[string]struct {
		Up, Down, Traces, Pages int
		Bytes                   int64
		Seconds                 float64  `json:"duration_s"`
		Messages                []string `json:"or_message"`
	}
	err := json.Unmarshal(readFile(t, arrays, "expected.json"), &expected)
	if err != nil || len(expected) != 7 {
		t.Fatalf("expected.json lists %d files: %v", len(expected), err)
	}
	for name, want := range expected {
		traces, warnings, err := LoadSet(filepath.Join(arrays, name), Options{})
		switch {
		case want.Messages != nil:
			if err == nil || !strings.Contains(err.Error(), want.Messages[0]) {
				t.Errorf("%s: got %v, want a refusal with %q", name, err, want.Messages[0])
			}
		case err != nil || warnings != nil:
			t.Errorf("%s: %v, %q", name, err, warnings)
		case want.Traces > 0:
			if len(traces) != want.Traces || len(slices.Compact(labelsOf(traces))) != want.Pages {
				t.Errorf("%s: got the labels %q", name, labelsOf(traces))
			}
		default:
			packets := traces[0].Packets
			up, seconds := len(Direction(packets, true)), Duration(packets).Seconds()
			rightBytes := want.Bytes == 0 || Bytes(packets) == want.Bytes
			if up != want.Up || len(packets)-up != want.Down || !rightBytes || math.Abs(seconds-want.Seconds) > 1e-9 {
				t.Errorf("%s: %d of %d packets up, %d bytes, %v s; want %+v", name, up, len(packets), Bytes(packets), seconds, want)
			}
		}
	}
}

// visit returns the packets of make.py's visit to a page.
func visit(page string, sized bool) (packets []Packet) {
	for i := range 60 {
		p := Packet{Time: time.Duration(i) * 50 * time.Millisecond, Size: torCell, Up: i%either(page == "1", 6, 5) == 0}
		if sized {
			p.Size = either(p.Up, 100, 1400)
		}
		packets = append(packets, p)
	}
	return packets
}

func TestArraysOfAnyTypeShapeAndPadding(t *testing.T) {
	singles, _ := filepath.Glob(filepath.Join(numpyFiles, "one-*"))
	sets, _ := filepath.Glob(filepath.Join(numpyFiles, "set-*"))
	if len(singles) != 16 || len(sets) != 12 {
		t.Fatalf("found %d and %d files", len(singles), len(sets))
	}
	for _, path := range slices.Concat(singles, sets) {
		data := readFile(t, path)
		for from, stdin := range map[string][]byte{path: nil, Stdin: zipped(data)} {
			traces, warnings, err := LoadSet(from, Options{Stdin: bytes.NewReader(stdin)})
			labels := slices.Sorted(slices.Values(labelsOf(traces)))
			wantLabels := either(slices.Contains(sets, path), []string{"0", "0", "1", "1"}, []string{""})
			warned := len(warnings) == 1 && strings.Contains(warnings[0], "zeros at its start")
			rightWarnings := either(strings.Contains(path, "front"), warned, warnings == nil)
			if err != nil || !rightWarnings || !slices.Equal(labels, wantLabels) {
				t.Errorf("%s: labels %q, %q, %v", path, labels, warnings, err)
			}
			for _, got := range traces {
				if !samePackets(got.Packets, visit(got.Label, strings.Contains(path, "sized"))) {
					t.Errorf("%s, %s: %d packets, %v: %v", path, got.Name, len(got.Packets), got.Packets[:3], got.Reading)
				}
			}
		}
	}
}

func TestLabelsAndLeftoversOfASet(t *testing.T) {
	for name, want := range map[string]string{
		"labels-text.npz":  "[新闻/a 新闻/a ../é ../é] _._é-3 2.95s []",
		"labels-bytes.npz": "[news news shop shop] shop-3 2.95s []",
		"half-floats.npz":  "[0 0 1 1] 1-3 3.6875s []",
		"extra-array.npz":  `[0 0 1 1] 1-3 2.95s [extra-array.npz: left out the array "weights" of shape [4]; labels are read from y]`,
		"infinity.npz":     "[0 0 1 1] 1-3 2.95s [infinity.npz[3]: left out position 49, which holds text and no packet]",
		"empty-row.npz":    "[0 1 1] 1-3 2.95s [skipped empty-row.npz[1]: it holds no packets]",
	} {
		traces, warnings, err := LoadSet(filepath.Join(numpyFiles, name), Options{})
		if err != nil {
			t.Fatal(err)
		}
		last := traces[len(traces)-1]
		got := fmt.Sprintf("%v %s %v %v", labelsOf(traces), last.Name, Duration(last.Packets), warnings)
		if strings.ReplaceAll(got, numpyFiles+"/", "") != want {
			t.Errorf("%s:\n got %s\nwant %s", name, got, want)
		}
	}
}

func TestRefusalsNameWhatTheFileIs(t *testing.T) {
	bad := func(name string) string { return string(readFile(t, numpyFiles, "bad-"+name)) }
	row, set := string(readFile(t, arrays, "signed-times.npy")), string(readFile(t, numpyFiles, "set-stored.npz"))
	for _, c := range [][2]string{
		{bad("directions.npz"), "only directions"},
		{bad("signed-sizes.npz"), "needs a time"},
		{bad("no-directions.npz"), "a size or a direction"},
		{bad("object-labels.npz"), "astype(str)"},
		{bad("ragged.npz"), "is a pickle"},
		{bad("dictionary.npy"), "is a pickle"},
		{bad("label-count.npz"), "one label to each of the 4 traces"},
		{bad("several-labels.npz"), "gives trace 0 2 labels"},
		{bad("four-axes.npz"), `"X" of shape [4 2 2 9] cannot be read`},
		{bad("records.npy"), "each field of a record"},
		{bad("matrix.txt"), "numpy.savez"},
		{bad("pickle-0.pkl"), "is a pickle"},
		{bad("pickle-1.pkl"), "is a pickle"},
		{string(zipped([]byte(bad("pickle-5.pkl")))), "is a pickle"},
		{row[:len(row)-800], "cut off"},
		{row[:len(row)-3], "damaged"},
		{row + row, "followed by more data"},
		{row[:40], "NumPy"},
		{strings.Replace(row, "(200,), }        ", "(99999,99999,), }", 1), "over the limit"},
		{"\x93NUMPY\x02\x00\xff\xff\xff\xff", "header is damaged"},
		{set[:len(set)-30], "cut off"},
		{set[:300] + "x" + set[301:], "damaged"},
		{"1\n-1\n-1\n1\n0\n0\n", "only directions"},
		{"\ufeff[\n [0.05, 1, 100]\n]", "it is JSON"},
		{`{"t": 0.05, "size": 100}` + "\n", "it is JSON"},
		{"[0.05, -0.1, 0.15]", "it is JSON"},
		{"\x89HDF\r\n\x1a\n", "HDF5"},
		{"PAR1\x15\x00", "Parquet"},
		{"BZh1", "bzcat"},
		{"version https://git-lfs.github.com/spec/v1\nsize 5\n", "git lfs pull"},
	} {
		_, _, err := LoadSet(Stdin, Options{Stdin: strings.NewReader(c[0])})
		if err == nil || !strings.Contains(err.Error(), c[1]) {
			t.Errorf("%.20q: got %v, want %q", c[0], err, c[1])
		}
	}
	_, _, err := LoadSet(filepath.Join(arrays, "signed-times.npz"), Options{MaxTraces: 5})
	if err == nil || !strings.Contains(err.Error(), "6 traces are over the limit of 5") {
		t.Errorf("too large a set gave %v", err)
	}
	_, err = Options{}.Open(filepath.Join(arrays, "signed-times.npz"))
	if err == nil || !strings.Contains(err.Error(), "a set of 6 traces") {
		t.Errorf("a set, opened as one trace, gave %v", err)
	}
}

func TestPaddingIsToldFromPacketsThatLookAlike(t *testing.T) {
	for text, want := range map[string]string{
		"0\n-0.5\n1.5\n0\n":                     "+0s -500ms +1.5s",
		"-0.0\n-0.0\n0.5\n-0.7\n-0.0\n":         "-0s -0s +500ms -700ms",
		"0\n-0.5\n-1\n1.5\n-1\n":                "+0s -500ms -1s +1.5s",
		"0\n-0.25\n0.5\n-1\n-1\n":               "+0s -250ms +500ms",
		"0 -1\n0.5 1\n0.5 0\n0 0\n":             "-0s +500ms",
		"0 60\n-0.5 60\n0.7 60\n0 0\n":          "+0s -500ms +700ms",
		"time,outgoing\n0,0\n0.5,1\n0,0\n":      "-0s +500ms",
		strings.Repeat("0\n", 5000) + "2\n-3\n": "+0s -1s",
	} {
		loaded, err := loadText(text, Options{})
		if err != nil {
			t.Errorf("%.40q: %v", text, err)
			continue
		}
		var got []string
		for _, p := range loaded.Packets {
			got = append(got, either(p.Up, "+", "-")+p.Time.String())
		}
		if strings.Join(got, " ") != want {
			t.Errorf("%.40q: got %v, want %s", text, got, want)
		}
	}
}

func TestARowThatIsNotIPNeverRefusesTheFile(t *testing.T) {
	summary := rows(t, "", "%[1]d %[2]s %[6]s → %[7]s TCP %[9]d [SYN]", "", "")
	packetList := rows(t, "Time,Source,Destination,Protocol,Length\n", "%[2]s,%[6]s,%[7]s,TCP,%[9]d", "", "")
	directed := rows(t, "time,src,dst,size,direction\n", "%[2]s,%[6]s,%[7]s,%[3]d,%[5]s", "up", "down")
	for _, c := range [][2]string{
		{summary, "7 0.5 02:00:00:00:00:01 →              EAPOL 113 Key (Message 1 of 4)"},
		{summary, "7 0.5              → 02:00:00:00:00:01 (RA) 802.11 10 Acknowledgement"},
		{summary, "7 0.5              →              Ethernet 6 [Malformed Packet]"},
		{summary, "7 0.5 Maker_00:53:01 → Broadcast ARP 42 Who has 192.0.2.1? Tell 192.0.2.10"},
		{summary, "7 0.5 N/A → N/A 0x88e1 60 Ethernet II"},
		{packetList, "0.5,,,802.11,14"},
		{packetList, "0.5,02:00:00:00:00:01,,EAPOL,113"},
		{directed, "0.5,02:00:00:00:00:01,ff:ff:ff:ff:ff:ff,28,"},
		{directed, "0.5,,,28,other"},
	} {
		got, err := loadText(c[0]+c[1]+"\n", Options{})
		if err != nil || !samePackets(got.Packets, cleanPackets(t)) || got.Reading.LeftOut["not_ip"] != 1 {
			t.Errorf("%s: %v", c[1], err)
		}
	}
}

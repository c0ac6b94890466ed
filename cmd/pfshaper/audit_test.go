package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"pfshaper/internal/cli"
	"pfshaper/internal/study/trace/tracetest"
)

func study(ctx context.Context, in io.Reader, args ...string) (code int, out, errs string) {
	var o, e bytes.Buffer
	code = run(ctx, cli.Streams{In: in, Out: &o, Err: &e}, args)
	return code, o.String(), e.String()
}

func constantTrace() string {
	var b strings.Builder
	for i := range 2000 {
		fmt.Fprintf(&b, "%d.%03d\t1500\n", i/1000, i%1000)
	}
	return b.String()
}

func TestAuditJSONAgreesWithTShark(t *testing.T) {
	dir := tracetest.Data(t, "captures")
	text, err := os.ReadFile(filepath.Join(dir, "expected.json"))
	var expected map[string]map[string]any
	if err != nil || json.Unmarshal(text, &expected) != nil || len(expected) == 0 {
		t.Fatalf("expected.json: %v", err)
	}
	for name, want := range expected {
		code, out, errs := study(t.Context(), nil, "audit", filepath.Join(dir, name), "--json", "--plot", filepath.Join(t.TempDir(), "a.svg"))
		var got map[string]any
		if err := json.Unmarshal([]byte(out), &got); code != 0 || err != nil {
			t.Fatalf("%s: exit %d, %v: %s", name, code, err, errs)
		}
		want["bytes"] = want["original_bytes"]
		for _, key := range []string{"packets", "bytes", "captured_bytes", "packets_without_timestamp", "first_timestamp", "last_timestamp", "link_types"} {
			if !reflect.DeepEqual(got[key], want[key]) {
				t.Errorf("%s: %s is %v, want %v", name, key, got[key], want[key])
			}
		}
	}
}

func TestAuditCommandLine(t *testing.T) {
	dir := t.TempDir()
	input, picture := filepath.Join(dir, "\x1b[2J.svg"), filepath.Join(dir, "out.svg")
	if err := os.WriteFile(input, []byte(constantTrace()+"2.0"), 0o644); err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		args      []string
		code      int
		out, errs string
	}{
		{[]string{input, "--plot", input}, 2, "", "overwrite"},
		{[]string{input, "--plot", picture}, 0, "Streams: 1 shaped.", `\x1b[2J.svg is cut off`},
		{[]string{input, "--plot", "out.bmp"}, 2, "", "out.bmp"},
		{[]string{picture}, 1, "", "out.svg: not a pcap"},
		{[]string{"missing.pcap"}, 1, "", "missing.pcap: no such file"},
		{nil, 2, "", "one capture"},
	} {
		code, out, errs := study(t.Context(), nil, append([]string{"audit"}, c.args...)...)
		if code != c.code || !strings.Contains(out, c.out) || !strings.Contains(errs, c.errs) || strings.Contains(out+errs, "\x1b") {
			t.Errorf("audit %q: exit %d\n%s%s", c.args, code, out, errs)
		}
	}
}

func TestAuditReportsALiveCaptureWhenInterrupted(t *testing.T) {
	ctx, interrupt := context.WithCancel(t.Context())
	in, feed := io.Pipe()
	defer feed.Close()
	go func() {
		io.WriteString(feed, constantTrace())
		io.WriteString(feed, "\n") // returns once all before it has been passed on
		interrupt()
	}()
	if code, out, errs := study(ctx, in, "audit", "-"); code != 0 || !strings.Contains(out, "2000 packets") || !strings.Contains(errs, "interrupted") {
		t.Errorf("exit %d\n%s%s", code, out, errs)
	}
}

package metrics

import (
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil/promlint"

	"pfshaper/internal/status"
)

// fill gives every field below v a value other than zero, and every list and map one entry.
func fill(v reflect.Value, truth bool) {
	switch {
	case !v.CanSet():
	case v.Kind() == reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		fill(v.Elem(), truth)
	case v.Kind() == reflect.Struct:
		for _, field := range v.Fields() {
			fill(field, truth)
		}
	case v.Kind() == reflect.Slice:
		v.Set(reflect.MakeSlice(v.Type(), 1, 1))
		fill(v.Index(0), truth)
	case v.Kind() == reflect.Map:
		key, value := reflect.New(v.Type().Key()).Elem(), reflect.New(v.Type().Elem()).Elem()
		fill(key, truth)
		fill(value, truth)
		v.Set(reflect.MakeMap(v.Type()))
		v.SetMapIndex(key, value)
	case v.Kind() == reflect.Bool:
		v.SetBool(truth)
	case v.Kind() == reflect.String:
		v.SetString("x")
	case v.CanInt() || v.CanUint() || v.CanFloat():
		v.Set(reflect.ValueOf(1).Convert(v.Type()))
	}
}

func TestEveryMetricPassesPromlint(t *testing.T) {
	served := map[string]bool{}
	for _, truth := range []bool{false, true} {
		var r status.Report
		fill(reflect.ValueOf(&r).Elem(), truth)
		r.Peers[0].Presence = status.Here
		registry := prometheus.NewRegistry()
		registry.MustRegister(&collector{activity: true, read: func() *status.Report { return &r }})
		families, err := registry.Gather()
		if err != nil {
			t.Fatal(err)
		}
		for _, family := range families {
			served[family.GetName()] = true
		}
		problems, err := promlint.NewWithMetricFamilies(families).Lint()
		if err != nil {
			t.Fatal(err)
		}
		for _, p := range problems {
			t.Errorf("%s: %s", p.Metric, p.Text)
		}
	}

	// A metric that the filled report does not bring out would pass unseen, so the source gives the full list.
	files, _ := filepath.Glob("*.go")
	declared := 0
	for _, file := range files {
		source, err := os.ReadFile(file)
		if err != nil {
			t.Fatal(err)
		}
		for _, call := range regexp.MustCompile(`\bdescribe\("(\w+)"`).FindAllSubmatch(source, -1) {
			if declared++; !served[fmt.Sprintf("pfshaper_%s", call[1])] {
				t.Errorf("%s is declared but was not linted: set in this test what the collector needs to serve it", call[1])
			}
		}
	}
	if declared != len(served) {
		t.Errorf("%d metrics are declared with describe, and %d are served", declared, len(served))
	}
}

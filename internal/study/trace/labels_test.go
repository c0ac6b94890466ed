package trace

import (
	"regexp"
	"slices"
	"strings"
	"testing"
)

func TestLabels(t *testing.T) {
	for _, c := range []struct{ names, pattern, want string }{
		{"00-01.tsv 7-12.cell a-b_3.csv.gz 0001-0002-0003.log", "", "00,7,a-b,0001-0002"},
		{"news-home_run1.tsv news-sport-visit-2.tsv shop.trial3.pcap run4_news-home.tsv", "", "news-home,news-sport,shop,news-home"},
		{"example.com_2026-03-14_09-26-53.pcap example.org-20260314-092653.pcap a(2).csv", "", "example.com,example.org,a"},
		{"news1.pcap news2.pcap shop.1.pcap my-shop3.pcap my-shop4.pcap", "", "news,news,shop,my-shop,my-shop"},
		{"news-monday.tsv shop-monday.tsv 9001", "", "news,shop,"},
		{"page1.tsv page2.tsv", "", ","},
		{"news/a-1.tsv shop/1.tsv", "", "news,shop"},
		{"help_5_30s_2.csv help_5_L_3.csv other.csv", `^(.*)_5_`, "help,help,"},
		{"train/news-1.tsv test/news-2.tsv", `/(\w+)-`, "news,news"},
	} {
		var traces []*Trace
		for name := range strings.FieldsSeq(c.names) {
			traces = append(traces, &Trace{Name: name})
		}
		var pattern *regexp.Regexp
		if c.pattern != "" {
			pattern = regexp.MustCompile(c.pattern)
		}
		label(traces, pattern)
		var got []string
		for _, t := range traces {
			got = append(got, t.Label)
		}
		if !slices.Equal(got, strings.Split(c.want, ",")) {
			t.Errorf("%s: got %q, want %s", c.names, got, c.want)
		}
	}
}

package trace

import (
	"path/filepath"
	"regexp"
	"strings"
)

const visitWord = `(?:run|visit|trial|sample|inst|instance|rep|trace|capture|cap|take|try|load|iter|v|r|n)`

// labelForms are the usual names of a visit's file, without its extension. The first that fits counts, and its group is
// the page. A page's name may itself hold hyphens and digits.
var labelForms = []*regexp.Regexp{
	regexp.MustCompile(`^(.+?)[-_ ]\d{4}-?\d\d-?\d\d[-_T ]\d\d[-_:.]?\d\d(?:[-_:.]?\d\d)?Z?$`), // news_2026-03-14_09-26-53
	regexp.MustCompile(`(?i)^(.+?)[-_. ]+` + visitWord + `[-_ ]?\d+$`),                         // news-home_run1
	regexp.MustCompile(`(?i)^(?:run|visit|trial|rep)[-_ ]?\d+[-_ ]+(.*\pL.*)$`),                // run1_news-home
	regexp.MustCompile(`^(.+?)(?:[-_#]\d+| ?\(\d+\))$`),                                        // news-1, news_1, news (1)
	regexp.MustCompile(`^(.+)-\pL\d*$`),                                                        // news-a1, news-b
}

// looseForms also fit names that only number the pages, so they count only where they give several pages.
var looseForms = []*regexp.Regexp{
	regexp.MustCompile(`^(.*\pL)[. ]?\d+$`), // news1, news.1
	regexp.MustCompile(`^(.+)-[^-]*$`),      // news-monday
}

// labelOf returns what the first form that fits takes from name: its first group that matched, or else the whole match.
func labelOf(name string, forms ...*regexp.Regexp) string {
	for _, form := range forms {
		if m := form.FindStringSubmatch(name); m != nil {
			for _, group := range m[1:] {
				if group != "" {
					return group
				}
			}
			return m[0]
		}
	}
	return ""
}

// label gives the traces of a folder their pages: by the user's pattern, by their subfolder, or by their names.
func label(traces []*Trace, pattern *regexp.Regexp) {
	loose, pages := map[*Trace]string{}, map[string]bool{}
	for _, t := range traces {
		name := filepath.ToSlash(Stem(t.Name))
		if folder, _, nested := strings.Cut(name, "/"); pattern != nil {
			t.Label = labelOf(name, pattern)
		} else if nested {
			t.Label = folder
		} else if t.Label = labelOf(name, labelForms...); t.Label == "" {
			loose[t] = labelOf(name, looseForms...)
		}
		if page := t.Label + loose[t]; page != "" {
			pages[page] = true
		}
	}
	for t, page := range loose {
		if len(pages) > 1 {
			t.Label = page
		}
	}
}

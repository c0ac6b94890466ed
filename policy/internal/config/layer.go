package config

import "slices"

// Sets reports whether the file itself sets a top-level key.
func (c *File) Sets(key string) bool { return c.Lines[key] > 0 }

// underlay adds to a table the keys of another that it lacks. They stand on no line of its file.
func (v *value) underlay(base *value) {
	find := func(key string) int {
		return slices.IndexFunc(v.items, func(item *value) bool { return item.key == key })
	}
	for _, item := range base.items {
		own := find(item.key)
		switch {
		case own >= 0 && item.isTable() && v.items[own].isTable():
			v.items[own].underlay(item)
		case own >= 0, item.key == "rate" && find("budget") >= 0:
		default:
			item.forgetLines()
			v.items = append(v.items, item)
		}
	}
}

func (v *value) forgetLines() {
	v.line = 0
	for _, item := range v.items {
		item.forgetLines()
	}
}

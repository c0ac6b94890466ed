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
		case own >= 0 && item.isTables() && v.items[own].isTables():
			v.items[own].underlayByName(item)
		case own >= 0, item.key == "rate" && find("budget") >= 0:
		default:
			item.forgetLines()
			v.items = append(v.items, item)
		}
	}
}

// underlayByName merges two lists of tables. Those of one name become one, in the base's order, behind the list's others.
func (v *value) underlayByName(base *value) {
	var merged []*value
	for _, table := range base.items {
		table.forgetLines()
		name := table.name()
		if i := slices.IndexFunc(v.items, func(own *value) bool { return own.name() == name }); i >= 0 {
			v.items[i].underlay(table)
			table = v.items[i]
			v.items = slices.Delete(v.items, i, i+1)
		}
		merged = append(merged, table)
	}
	v.items = append(v.items, merged...)
}

func (v *value) forgetLines() {
	v.line = 0
	for _, item := range v.items {
		item.forgetLines()
	}
}

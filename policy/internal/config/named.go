package config

import (
	"slices"

	"github.com/pelletier/go-toml/v2/unstable"
)

// isTables reports whether a value is a list of tables, as from [[name]] lines.
func (v *value) isTables() bool {
	return v.kind == unstable.Array && !slices.ContainsFunc(v.items, func(item *value) bool { return !item.isTable() })
}

// name returns a table's name, or "".
func (v *value) name() string {
	for _, item := range v.items {
		if item.key == "name" {
			return item.text
		}
	}
	return ""
}

// readNamed reads a list of tables that each need a name of their own. Keys that a table lacks are as in defaults.
func readNamed[T any](c *File, v *value, keys map[string]setter[T], defaults T) (all []T, places []Place, err error) {
	if !v.isTables() {
		return nil, nil, c.At(v.key).Errorf("each %s starts with [[%[1]s]], in double brackets", v.key)
	}
	named := map[string]bool{}
	for _, table := range v.items {
		name := table.name()
		at := Place{file: c.Name, line: table.line, What: v.key + " " + Quote(name)}
		if name == "" {
			return nil, nil, c.At(v.key).at(table.line).Errorf(`the %s has no name; add a line such as name = "a"`, v.key)
		}
		if named[name] {
			return nil, nil, at.Errorf("duplicate name: an earlier %s has it too; rename one", v.key)
		}
		named[name] = true
		item := defaults
		for _, setting := range table.items {
			if err := apply(keys, &item, setting, at); err != nil {
				return nil, nil, err
			}
		}
		all, places = append(all, item), append(places, at)
	}
	return all, places, nil
}

// checkSharing refuses the settings of households and members that would be ignored, or cannot be kept.
func (c *File) checkSharing() error {
	for _, key := range []string{"part", "member"} {
		if c.Has(key) && !c.Pairing.Enabled {
			return c.At(key).Errorf("[[%s]] works only between paired ends; add pair = true, here and at the far end", key)
		}
	}
	return c.checkCaps()
}

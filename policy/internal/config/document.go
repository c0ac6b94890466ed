package config

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2/unstable"

	"pfshaper/internal/units"
)

// A value is a piece of a TOML document that knows its line, which a decoder into structs would forget.
type value struct {
	key   string // if it is in a table
	line  int
	kind  unstable.Kind // InlineTable for every table
	text  string        // of a scalar
	items []*value      // of an array or a table, in order
}

func (v *value) isTable() bool { return v.kind == unstable.InlineTable }

// list returns an array's items, or a scalar alone.
func (v *value) list() []*value {
	if v.kind == unstable.Array {
		return v.items
	}
	return []*value{v}
}

// A document reads TOML into values.
type document struct {
	file     string
	parser   unstable.Parser
	newlines []int
	index    map[member]*value
}

type member struct {
	table *value
	key   string
}

// maxNesting is well above the deepest valid file: a list in a flow in a list of flows.
const maxNesting = 8

// readDocument returns the top-level table of a file.
func readDocument(file string, text []byte) (*value, error) {
	text = normalize(text)
	d := &document{file: file, index: map[member]*value{}}
	for i, c := range text {
		if c == '\n' {
			d.newlines = append(d.newlines, i)
		}
	}
	root := &value{kind: unstable.InlineTable}
	table := root
	d.parser.Reset(text)
	for d.parser.NextExpression() {
		var err error
		if node := d.parser.Expression(); node.Kind == unstable.KeyValue {
			err = d.assign(table, node, 0)
		} else {
			table, err = d.header(root, node)
		}
		if err != nil {
			return nil, err
		}
	}
	if err := d.parser.Error(); err != nil {
		return nil, d.syntaxError(text, err)
	}
	return root, nil
}

// normalize returns a file as UTF-8 with Unix line endings.
func normalize(text []byte) []byte {
	text, _ = io.ReadAll(units.DecodeText(bytes.NewReader(text))) // Reading from memory cannot fail.
	text = bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n"))
	return bytes.ReplaceAll(text, []byte("\r"), []byte("\n"))
}

func (d *document) lineAt(offset int) int {
	n, _ := slices.BinarySearch(d.newlines, offset)
	return n + 1
}

// descend follows node's dotted key from table, creating what is missing, and returns the value under its last part.
// The kind of a value that it has just created is Invalid.
func (d *document) descend(table *value, node *unstable.Node) (v *value, line int, err error) {
	v = table
	for parts := node.Key(); parts.Next(); {
		line = d.lineAt(int(parts.Node().Raw.Offset))
		if v.kind == unstable.Invalid {
			v.kind = unstable.InlineTable
		}
		if !v.isTable() {
			return nil, 0, Place{file: d.file, line: line}.Errorf("%s holds no tables; "+
				"start each flow with [[flow]] and give it a name = line", Quote(v.key))
		}
		m := member{v, string(parts.Node().Data)}
		if d.index[m] == nil {
			d.index[m] = &value{key: m.key, line: line}
			v.items = append(v.items, d.index[m])
		}
		v = d.index[m]
	}
	return v, line, nil
}

func (d *document) twice(v *value, line int) error {
	return Place{file: d.file, line: line}.Errorf("%s is set twice, here and on line %d; "+
		"remove one (several values go in one list, and each flow starts with [[flow]])",
		Quote(v.key), v.line)
}

// header opens the table that a [table] or [[table]] line names.
func (d *document) header(root *value, node *unstable.Node) (*value, error) {
	v, line, err := d.descend(root, node)
	switch {
	case err != nil:
		return nil, err
	case node.Kind == unstable.Table && v.kind == unstable.Invalid:
		v.kind = unstable.InlineTable
		return v, nil
	case node.Kind == unstable.ArrayTable && (v.kind == unstable.Invalid || v.kind == unstable.Array):
		table := &value{kind: unstable.InlineTable, line: line}
		v.kind, v.items = unstable.Array, append(v.items, table)
		return table, nil
	}
	return nil, d.twice(v, line)
}

func (d *document) assign(table *value, node *unstable.Node, depth int) error {
	v, line, err := d.descend(table, node)
	if err != nil {
		return err
	}
	if v.kind != unstable.Invalid {
		return d.twice(v, line)
	}
	return d.fill(v, node.Value(), depth)
}

func (d *document) fill(v *value, node *unstable.Node, depth int) error {
	if depth > maxNesting {
		return Place{file: d.file, line: v.line}.Errorf("the brackets nest too deeply; a list holds only plain values")
	}
	v.kind = node.Kind
	if node.Kind != unstable.Array && node.Kind != unstable.InlineTable {
		v.text = string(node.Data)
		return nil
	}
	for children := node.Children(); children.Next(); {
		var err error
		if child := children.Node(); v.isTable() {
			err = d.assign(v, child, depth+1)
		} else {
			item := &value{line: max(v.line, d.lineAt(int(child.Raw.Offset)))}
			v.items = append(v.items, item)
			err = d.fill(item, child, depth+1)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// syntaxError explains the parser's complaint. It never shows the line, which may hold a key.
func (d *document) syntaxError(text []byte, err error) error {
	at := Place{file: d.file}
	e, ok := errors.AsType[*unstable.ParserError](err)
	if !ok {
		return at.Errorf("not valid TOML: %v", err)
	}
	// The highlight is a slice of text, so its capacity gives its position.
	offset := cap(text) - cap(e.Highlight)
	if offset < 0 || offset > len(text) {
		offset = len(text)
	}
	at.line = d.lineAt(offset)
	line, _, _ := strings.Cut(string(text[bytes.LastIndexByte(text[:offset], '\n')+1:]), "\n")
	return at.Errorf("not valid TOML (%s); %s", e.Message, syntaxHint(line))
}

func syntaxHint(line string) string {
	key, rest, assigns := strings.Cut(line, "=")
	key = strings.TrimSpace(key)
	switch {
	case strings.ToValidUTF8(line, "") != line || strings.ContainsRune(line, 0):
		return "save the file as plain text in UTF-8"
	case strings.ContainsAny(line, "“”„‘’«»"):
		return `replace the curly quotation marks with straight ones (")`
	case strings.ContainsAny(line, "\u00a0\u202f\u200b\u3000\ufeff"):
		return "the line holds a non-breaking or invisible space: type it again"
	case strings.HasPrefix(key, "```"):
		return "remove the lines of backticks that came with the pasted text"
	case strings.HasPrefix(key, "//") || strings.HasPrefix(key, ";"):
		return "a comment starts with #"
	case assigns && !strings.ContainsAny(rest, `"'`):
		return `text and values with a unit go in quotation marks, like rate = "20mbit"`
	}
	return `each line is key = "value", key = [list], [[flow]] or [peers], with every quotation mark and bracket closed`
}

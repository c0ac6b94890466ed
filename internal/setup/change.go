package setup

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/google/renameio/v2"

	"pfshaper/internal/network/record"
)

// A change is a command's steps so far, with the way back from each. In a dry run it prints them instead.
type change struct {
	*Machine
	steps int
	undo  []func() error // run last to first
	again []func() error // run after undo: they have the daemon read the restored record

	keepLimits  bool // as in admin.Request
	leftRunning bool // the daemon was started, and undo does not stop it
}

// attempt makes a change, and puts everything back if it fails or is interrupted.
// It reports whether there was anything to do.
func (m *Machine) attempt(ctx context.Context, steps func(*change) error) (changed bool, err error) {
	c := &change{Machine: m}
	err = steps(c)
	if ctx.Err() != nil {
		err = errors.New("interrupted")
	}
	if err == nil || m.DryRun || c.steps == 0 {
		return c.steps > 0, err
	}
	slices.Reverse(c.undo)
	var trouble error
	for _, step := range append(c.undo, c.again...) {
		trouble = errors.Join(trouble, step())
	}
	if trouble != nil {
		return false, fmt.Errorf("%w\nPutting things back failed in part:\n%w", err, trouble)
	}
	if c.leftRunning {
		return false, fmt.Errorf("%w\nThe settings are as they were. The daemon had stopped, and is left running, so that no traffic is uncovered", err)
	}
	return false, fmt.Errorf("%w\nEverything was put back as it was", err)
}

var (
	// secret matches a key that follows the word "private" on its line.
	secret    = regexp.MustCompile("(?i)((?:private_?key|presharedkey)\"? *[=:] *\"?)[A-Za-z0-9+/]{8,}=?")
	plainWord = regexp.MustCompile(`^[\w@%+=:,./-]+$`)
)

func hideKeys(text string) string { return secret.ReplaceAllString(text, "${1}(hidden)") }

// shellLine writes a command as one would type it.
func shellLine(argv []string) string {
	words := slices.Clone(argv)
	for i, word := range words {
		if !plainWord.MatchString(word) {
			words[i] = "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
		}
	}
	return strings.Join(words, " ")
}

// step does one thing, or describes it in a dry run.
func (c *change) step(description string, do func() error) error {
	c.steps++
	if c.DryRun {
		c.sayf("%s", hideKeys(description))
		return nil
	}
	if err := do(); err != nil {
		return errors.New(hideKeys(err.Error()))
	}
	return nil
}

func (c *change) run(argv ...string) error {
	return c.step("run: "+shellLine(argv), func() error { _, err := c.Run(argv...); return err })
}

func (c *change) spawn(logFile string, argv ...string) error {
	return c.step(fmt.Sprintf("run: %s 2>%s &", shellLine(argv), logFile), func() error { return c.Spawn(c.path(logFile), argv...) })
}

func (c *change) remove(name string) error {
	if !c.exists(name) {
		return nil
	}
	return c.step("remove: "+name, func() error { return os.Remove(c.path(name)) })
}

func indent(text string) string {
	return "    " + strings.ReplaceAll(strings.TrimSuffix(text, "\n"), "\n", "\n    ")
}

// write gives a file a text, whole or not at all. A link to the file stays a link.
func (c *change) write(name, text string) error {
	return c.step(fmt.Sprintf("write: %s\n%s", name, indent(text)), func() error {
		path := c.path(name)
		if target, err := filepath.EvalSymlinks(path); err == nil {
			path = target
		}
		return renameio.WriteFile(path, []byte(text), 0o644, renameio.WithTempDir(filepath.Dir(path)))
	})
}

// makeDirs makes the directories of the record and of the administrator's file, and enters the new ones in the record.
func (c *change) makeDirs(r *record.Record) error {
	for _, dir := range []string{"/etc/pfshaper", filepath.Dir(record.Dir), record.Dir} {
		if c.exists(dir) {
			continue
		}
		mode := fs.FileMode(0o700)
		if dir == "/etc/pfshaper" {
			mode = 0o755
		}
		if err := c.step("make the directory: "+dir, func() error { return os.MkdirAll(c.path(dir), mode) }); err != nil {
			return err
		}
		if !slices.Contains(r.Dirs, dir) {
			r.Dirs = append(r.Dirs, dir)
		}
		c.undo = append(c.undo, func() error { c.removeIfEmpty(dir); return nil })
	}
	return nil
}

func (m *Machine) removeIfEmpty(dir string) { _ = os.Remove(m.path(dir)) }

func (c *change) saveRecord(r *record.Record) error {
	return c.step("write: "+record.Path(r.Iface), func() error { return c.records().Write(r) })
}

// writeRecord is the one step in which a command happens. last is the record that was, or nil.
func (c *change) writeRecord(r, last *record.Record) error {
	if last != nil && last.Encode() == r.Encode() {
		return nil
	}
	err := c.saveRecord(r)
	if last == nil {
		c.undo = append(c.undo, func() error { return errors.Join(c.remove(record.SparePath(r.Iface)), c.remove(record.Path(r.Iface))) })
	} else if err == nil {
		c.undo = append(c.undo, func() error { return c.saveRecord(last) })
	}
	return err
}

// sayOutcome ends a dry run or notes a run without effect, and reports whether there is a result to describe.
func (m *Machine) sayOutcome(changed bool) bool {
	switch {
	case !changed && !m.tookOver:
		m.sayf("Nothing needed to change.")
	case m.DryRun:
		m.sayf("This was a dry run: nothing has changed.")
	}
	return !m.DryRun
}

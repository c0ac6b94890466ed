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
)

// A change is a command's steps so far, with the way back from each. In a dry run it prints them instead.
type change struct {
	*Machine
	steps int
	undo  []func() error // run last to first
	again []func() error // run after undo: they make the parts that kept running read the restored files

	leftRunning bool // a part was started that undo does not stop
}

// attempt makes a change, and puts everything back if it fails or is interrupted.
// It reports whether there was anything to do.
func (m *Machine) attempt(ctx context.Context, steps func(*change) error) (changed bool, err error) {
	c := &change{Machine: m}
	if err = steps(c); ctx.Err() != nil {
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
		return false, fmt.Errorf("%w\nThe settings are as they were. The parts that had stopped are left running, so that no traffic is uncovered", err)
	}
	return false, fmt.Errorf("%w\nEverything was put back as it was", err)
}

var (
	// secret matches a key that follows the word "private" on its line, or that wg quotes in an error.
	secret    = regexp.MustCompile("(?i)((?:private_?key|presharedkey)\"? *[=:] *\"?|format: `)[A-Za-z0-9+/]{8,}=?")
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

// write gives a file a text, and reports whether it had another.
func (c *change) write(name, text string) (changed bool, err error) {
	before, err := os.ReadFile(c.path(name))
	switch {
	case errors.Is(err, fs.ErrNotExist):
		c.undo = append(c.undo, func() error { return c.remove(name) })
	case err != nil || string(before) == text:
		return false, err
	default:
		c.undo = append(c.undo, func() error { return replaceFile(c.path(name), string(before)) })
	}
	description := fmt.Sprintf("write: %s\n%s", name, indent(text))
	if filepath.Dir(name) == recordDir {
		description = fmt.Sprintf("write: %s\n    (these settings and a copy of each file, for later commands)", name)
	}
	return true, c.step(description, func() error { return replaceFile(c.path(name), text) })
}

// replaceFile writes a file whole or not at all, even if the power fails. A link to the file stays a link.
// A new file is for root alone if it can hold a key, and an old one keeps its permissions.
func replaceFile(path, text string) error {
	mode := fs.FileMode(0o600)
	if filepath.Base(filepath.Dir(path)) == "pfshaper" {
		mode = 0o644
	}
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	if info, err := os.Stat(path); err == nil {
		mode = info.Mode().Perm()
	}
	file, err := os.CreateTemp(filepath.Dir(path), ".pfshaper-")
	if err != nil {
		return fmt.Errorf("write %s: %w", path, err)
	}
	defer os.Remove(file.Name())
	_, err = file.WriteString(text)
	if err = errors.Join(err, file.Chmod(mode), file.Sync(), file.Close()); err != nil {
		return fmt.Errorf("write %s: %w", path, err)
	}
	return os.Rename(file.Name(), path)
}

// makeDirs makes the directories that the files need, and enters the new ones in the record.
func (c *change) makeDirs(r *record) error {
	for _, dir := range []string{"/etc/pfshaper", "/etc/wireguard", filepath.Dir(recordDir), recordDir} {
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
		r.Dirs = append(r.Dirs, dir)
		c.undo = append(c.undo, func() error { c.removeIfEmpty(dir); return nil })
	}
	return nil
}

func (m *Machine) removeIfEmpty(dir string) { _ = os.Remove(m.path(dir)) }

// writeFiles brings the record and the files in line with r, and returns the files that have changed.
// The record goes first, so that 'pfshaper leave' can clear up after a crash at any later point.
func (c *change) writeFiles(r *record) (changed []string, err error) {
	wanted, texts := r.files(), map[string]string{}
	for _, name := range r.paths() {
		last, ours := r.Written[name]
		switch {
		case !c.exists(name):
			texts[name] = wanted[name]
		case !ours:
			return nil, fmt.Errorf("%s exists, and pfshaper did not write it; move it away first", name)
		default:
			if texts[name], err = merge(last, wanted[name], c.text(name)); err != nil {
				return nil, fmt.Errorf("%s: %w; make the change there by hand, or move the file away to have it written anew", name, err)
			}
		}
	}
	if err := checkPlan(r, wanted[r.shaperPath()]); err != nil {
		return nil, err
	}
	if err := c.makeDirs(r); err != nil {
		return nil, err
	}
	r.Written = wanted
	if _, err := c.write(r.path(), r.encode()); err != nil {
		return nil, err
	}
	for _, name := range r.paths() {
		differs, err := c.write(name, texts[name])
		if err != nil {
			return nil, err
		}
		if differs {
			changed = append(changed, name)
		}
	}
	return changed, nil
}

// merge carries our change of a file, from last to next, into the file as it is now. Our files have the same
// lines whatever the settings, so the change is made line by line, and the administrator's edits stay.
func merge(last, next, now string) (string, error) {
	if now == last || now == next {
		return next, nil
	}
	from, to, lines := strings.Split(last, "\n"), strings.Split(next, "\n"), strings.Split(now, "\n")
	if len(from) != len(to) {
		return "", errors.New("it has been edited, and this version of pfshaper lays it out differently")
	}
	for i := range from {
		if from[i] == to[i] || slices.Contains(lines, to[i]) {
			continue
		}
		at := slices.Index(lines, from[i])
		if at < 0 {
			return "", fmt.Errorf("the line that should become '%s' has been edited", hideKeys(strings.TrimSpace(to[i])))
		}
		lines[at] = to[i]
	}
	return strings.Join(lines, "\n"), nil
}

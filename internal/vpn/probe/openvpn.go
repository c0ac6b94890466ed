package probe

import (
	"bytes"
	"io"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

// This file reads the options of a running OpenVPN. Its files may hold keys, so nothing of their text is kept.

const (
	maxOptionBytes = 1 << 20
	maxOptionFiles = 10
)

// openVPNOptions are the options that decide whether cover holds. None of them can be pushed by a server.
type openVPNOptions struct {
	device     string // a name, or "tun" for the first that is free
	server     bool
	compresses bool
	relays     bool // between its clients
	tcp        bool
	unread     bool // a file could not be read, so the other fields may lack something
}

// An optionReader follows one OpenVPN's command line into its files.
type optionReader struct {
	openVPNOptions
	root  string   // of the process's file system
	dirs  []string // where a relative name may lead, the likeliest first
	files int
}

// readOpenVPN returns the options of the process whose directory in /proc is given.
func readOpenVPN(process string) openVPNOptions {
	r := optionReader{dirs: workingDirs(process)}
	if _, err := os.Stat(process + "/root/"); err == nil {
		r.root = process + "/root"
	}
	args := fieldsOf(process + "/cmdline")
	switch {
	case len(args) < 2:
		r.unread = true
	case len(args) == 2 && !strings.HasPrefix(args[1], "--"):
		r.readFile(args[1])
	}
	for i, arg := range args {
		if name, isOption := strings.CutPrefix(arg, "--"); isOption {
			r.take(name, args[i+1:])
		}
	}
	return r.openVPNOptions
}

// workingDirs returns where a process may have started. With few capabilities only its systemd unit tells that.
func workingDirs(process string) (dirs []string) {
	if dir, err := os.Readlink(process + "/cwd"); err == nil {
		dirs = append(dirs, dir)
	}
	for _, variable := range fieldsOf(process + "/environ") { // with --daemon it has moved to the root
		if dir, found := strings.CutPrefix(variable, "PWD="); found {
			dirs = append(dirs, dir)
		}
	}
	cgroup, _ := os.ReadFile(process + "/cgroup")
	for _, role := range []string{"client", "server"} {
		if bytes.Contains(cgroup, []byte("/openvpn-"+role+"@")) {
			dirs = append(dirs, "/etc/openvpn/"+role)
		}
	}
	return dirs
}

// fieldsOf splits a file at its zero bytes. One that cannot be read has no fields.
func fieldsOf(path string) []string {
	text, _ := os.ReadFile(path)
	return strings.FieldsFunc(string(text), func(r rune) bool { return r == 0 })
}

func (r *optionReader) take(name string, values []string) {
	value := ""
	if len(values) > 0 {
		value = values[0]
	}
	switch name {
	case "cd":
		r.dirs = append([]string{value}, r.dirs...)
	case "config":
		r.readFile(value)
	case "dev":
		r.device = value
	case "server", "server-ipv6", "server-bridge":
		r.server = true
	case "mode":
		r.server = r.server || value == "server"
	case "allow-compression":
		r.compresses = value == "yes"
	case "proto":
		r.tcp = strings.HasPrefix(value, "tcp")
	case "client-to-client":
		r.relays = true
	}
}

func (r *optionReader) readFile(name string) {
	r.files++
	text, found := r.find(name)
	if !found || r.files > maxOptionFiles {
		r.unread = true
		return
	}
	for line := range strings.Lines(text) {
		option, rest := nextWord(line)
		value, _ := nextWord(rest)
		r.take(strings.TrimPrefix(option, "--"), []string{value})
	}
}

// nextWord takes a word, which may be in quotation marks, from the start of a line.
func nextWord(line string) (word, rest string) {
	line = strings.TrimSpace(strings.TrimPrefix(line, "\uFEFF"))
	if strings.HasPrefix(line, `"`) || strings.HasPrefix(line, "'") {
		word, rest, _ = strings.Cut(line[1:], line[:1])
		return word, rest
	}
	if end := strings.IndexAny(line, " \t"); end >= 0 {
		return line[:end], line[end:]
	}
	return line, ""
}

func (r *optionReader) find(name string) (text string, found bool) {
	dirs := r.dirs
	if filepath.IsAbs(name) {
		dirs = []string{"/"}
	}
	for _, dir := range dirs {
		if text, found := readRegular(r.root + filepath.Join("/", dir, name)); found {
			return text, true
		}
	}
	return "", false
}

// readRegular reads a file that another process has named, so it opens no device and waits for no pipe.
func readRegular(path string) (text string, ok bool) {
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() || info.Size() == 0 {
		return "", false
	}
	file, err := os.OpenFile(path, os.O_RDONLY|unix.O_NONBLOCK, 0)
	if err != nil {
		return "", false
	}
	defer file.Close()
	all, err := io.ReadAll(io.LimitReader(file, maxOptionBytes))
	return string(all), err == nil && len(all) < maxOptionBytes
}

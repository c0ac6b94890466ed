package setup

import (
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// What the machine's own files say about its SSH.

var (
	sshdPort      = regexp.MustCompile(`(?im)^\s*(?:Port[\s=]+|ListenAddress[\s=]+(?:\[.*\]|[^:\s]+):)(\d+)\s*(?:#.*)?$`)
	sshConnection = regexp.MustCompile(`(?:^|\x00)SSH_CONNECTION=\S+ \d+ \S+ (\d+)`)
	parentProcess = regexp.MustCompile(`\nPPid:\s*(\d+)`)
)

// sshPorts returns the ports on which this machine may take SSH, in order.
func (m *Machine) sshPorts() (ports []uint16) {
	add := func(pattern *regexp.Regexp, text string) {
		for _, match := range pattern.FindAllStringSubmatch(text, -1) {
			if port, err := strconv.ParseUint(match[1], 10, 16); err == nil && port > 0 && !slices.Contains(ports, uint16(port)) {
				ports = append(ports, uint16(port))
			}
		}
	}
	// sudo clears the environment, so the session's variable is found in a process further up.
	for process := "self"; process != "0"; {
		add(sshConnection, m.text("/proc/"+process+"/environ"))
		parent := parentProcess.FindStringSubmatch(m.text("/proc/" + process + "/status"))
		if parent == nil {
			break
		}
		process = parent[1]
	}
	parts, _ := filepath.Glob(m.path("/etc/ssh/sshd_config.d/*.conf")) // the pattern is well formed
	for _, file := range append(parts, m.path("/etc/ssh/sshd_config")) {
		add(sshdPort, m.text(strings.TrimPrefix(file, m.Root)))
	}
	add(sshdPort, "Port 22")
	slices.Sort(ports)
	return ports
}

// sshSessions returns the SSH ports on which another machine is connected now.
func (m *Machine) sshSessions() []uint16 {
	const established = "01"
	var inUse []uint16
	for line := range strings.Lines(m.text("/proc/self/net/tcp") + m.text("/proc/self/net/tcp6")) {
		if fields := strings.Fields(line); len(fields) > 3 && fields[3] == established {
			local, hexPort, _ := strings.Cut(fields[1], ":")
			remote, _, _ := strings.Cut(fields[2], ":")
			if port, err := strconv.ParseUint(hexPort, 16, 16); err == nil && local != remote {
				inUse = append(inUse, uint16(port))
			}
		}
	}
	return slices.DeleteFunc(m.sshPorts(), func(port uint16) bool { return !slices.Contains(inUse, port) })
}

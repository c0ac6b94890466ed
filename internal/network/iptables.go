package network

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"time"

	"pfshaper/internal/linux/host"
)

// toolTime is how long another firewall may take to answer.
const toolTime = 5 * time.Second

var (
	iptablesDrops  = regexp.MustCompile(`(?m)^-P \S+ DROP$|^-A \S+ -j (DROP|REJECT)\b`)
	iptablesTagged = regexp.MustCompile(`(?m)^-A (.* --comment "?(\w+)"? .*)$`)
)

// installed returns the first of some programs that this machine has, or nothing.
func installed(programs ...string) string {
	for _, program := range programs {
		if _, err := host.FindProgram(program); err == nil {
			return program
		}
	}
	return ""
}

func iptables(program, arguments string) (string, error) {
	path, err := host.FindProgram(program)
	if err != nil {
		return "", err
	}
	ctx, cancel := context.WithTimeout(context.Background(), toolTime)
	defer cancel()
	cmd := exec.CommandContext(ctx, path, strings.Fields("-w "+arguments)...)
	cmd.Env = []string{"LC_ALL=C"}
	out, err := cmd.CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("'%s %s' failed (%w): %s", program, arguments, err, strings.TrimSpace(string(out)))
	}
	return string(out), nil
}

func (o Openings) matches(chain string) []string {
	if chain == "FORWARD" {
		return []string{"-i " + o.Device, "-o " + o.Device + " -m conntrack --ctstate RELATED,ESTABLISHED"}
	}
	return []string{fmt.Sprint("-p udp --dport ", o.Port), "-i " + o.Device}
}

func (o Openings) keepIptables(program, chain string) (open bool, err error) {
	listing, err := iptables(program, "-S "+chain)
	if err != nil {
		return false, err
	}
	var comments, commands, want []string
	for _, found := range iptablesTagged.FindAllStringSubmatch(listing, -1) {
		if o.owns(found[2]) {
			comments, commands = append(comments, found[2]), append(commands, "-D "+strings.ReplaceAll(found[1], `"`, ""))
		}
	}
	if iptablesDrops.MatchString(listing) && !o.Shut {
		want = o.matches(chain)
	}
	if o.fit(comments, len(want)) {
		return len(want) > 0, nil
	}
	for _, match := range want {
		commands = append(commands, fmt.Sprintf("-I %s %s -m comment --comment %s -j ACCEPT", chain, match, o.comment()))
	}
	for _, command := range commands {
		_, trouble := iptables(program, command)
		err = errors.Join(err, trouble)
	}
	return len(want) > 0 && err == nil, err
}

// keepLegacy is keep for the tables from before nftables. No event tells of a change to them.
func (o Openings) keepLegacy() (open []string, err error) {
	for _, family := range []string{"ip", "ip6"} {
		tables, _ := os.ReadFile("/proc/thread-self/net/" + family + "_tables_names") // missing unless they are in use
		if !slices.Contains(strings.Fields(string(tables)), "filter") {
			continue
		}
		program := installed(family+"tables-legacy", family+"tables")
		if program == "" {
			continue
		}
		for _, chain := range []string{"INPUT", "FORWARD"} {
			has, trouble := o.keepIptables(program, chain)
			err = errors.Join(err, trouble)
			if has {
				open = append(open, program+" "+chain)
			}
		}
	}
	return open, err
}

package network

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"pfshaper/internal/linux/host"
)

// toolTime is how long another firewall may take to answer.
const toolTime = 5 * time.Second

// legacyQuietTime is how long the legacy tables must stay as they are before we take their lock.
const legacyQuietTime = 400 * time.Millisecond

var (
	iptablesDrops  = regexp.MustCompile(`(?m)^(-P |:)\S+ DROP\b|^-A \S+ -j (DROP|REJECT)\b`)
	iptablesTagged = regexp.MustCompile(`(?m)^-A (.* --comment "?(\w+)"? .*)$`)
	// iptablesNoise is what differs between two savings of the same rules: dates and counters.
	iptablesNoise = regexp.MustCompile(`(?m)^#.*$|\[\d+:\d+\]$`)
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
	cmd := exec.CommandContext(ctx, path, strings.Fields(arguments)...)
	cmd.Env = []string{"LC_ALL=C"}
	out, err := cmd.CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("'%s %s' failed (%w): %s", program, arguments, err, strings.TrimSpace(string(out)))
	}
	return string(out), nil
}

// matches are those of rules, in the words of iptables.
func (o Openings) matches(chain string) (matches []string) {
	if chain == "FORWARD" {
		return []string{"-i " + o.Device, "-o " + o.Device}
	}
	for _, p := range o.Ports {
		match := fmt.Sprintf("-p %s --dport %d", p.Protocol, p.Number)
		if p.Device != "" {
			match += " -i " + p.Device
		}
		matches = append(matches, match)
	}
	if o.Serves {
		matches = append(matches, "-i "+o.Device)
	}
	return matches
}

// changes returns the commands that bring a chain's openings up to date, and whether it then has some.
func (o Openings) changes(chain, listing string, needed bool) (commands []string, open bool) {
	var comments, want []string
	for _, found := range iptablesTagged.FindAllStringSubmatch(listing, -1) {
		if o.owns(found[2]) {
			comments, commands = append(comments, found[2]), append(commands, "-D "+strings.ReplaceAll(found[1], `"`, ""))
		}
	}
	open = needed && !o.Shut
	if open {
		want = o.matches(chain)
	}
	if o.fit(comments, len(want)) {
		return nil, open
	}
	for _, match := range want {
		commands = append(commands, fmt.Sprintf("-I %s %s -m comment --comment %s -j ACCEPT", chain, match, o.comment()))
	}
	return commands, open
}

func changeIptables(program string, commands []string) (err error) {
	for _, command := range commands {
		_, trouble := iptables(program, "-w "+command)
		err = errors.Join(err, trouble)
	}
	return err
}

func (o Openings) keepIptables(program, chain string) (open bool, err error) {
	listing, err := iptables(program, "-w -S "+chain)
	if err != nil {
		return false, err
	}
	commands, open := o.changes(chain, listing, iptablesDrops.MatchString(listing))
	err = changeIptables(program, commands)
	return open && err == nil, err
}

// saveLegacy returns the legacy filter tables that are in use, by the program that changes each. It takes no lock.
func saveLegacy() (saved map[string]string, err error) {
	saved = map[string]string{}
	for _, family := range []string{"ip", "ip6"} {
		tables, _ := os.ReadFile("/proc/thread-self/net/" + family + "_tables_names") // missing unless they are in use
		if !slices.Contains(strings.Fields(string(tables)), "filter") {
			continue
		}
		program := installed(family+"tables-legacy", family+"tables")
		if program == "" {
			continue
		}
		text, trouble := iptables(program+"-save", "-t filter")
		if trouble != nil {
			err = errors.Join(err, trouble)
			continue
		}
		saved[program] = iptablesNoise.ReplaceAllString(text, "")
	}
	return saved, err
}

// savedChain returns one chain's policy and rules from what iptables-save has printed.
func savedChain(saved, chain string) string {
	var listing strings.Builder
	for line := range strings.Lines(saved) {
		if strings.HasPrefix(line, ":"+chain+" ") || strings.HasPrefix(line, "-A "+chain+" ") {
			listing.WriteString(line)
		}
	}
	return listing.String()
}

// keepLegacy is keep for the tables from before nftables. No event tells of a change to them.
//
// Their programs share one lock, and ufw does not wait for it: a reload that finds it taken fails, and leaves ufw
// disabled. So we read without the lock, and write only once the tables are quiet. For the same reason openings stay
// in a chain that has stopped dropping, as each does in the middle of a reload.
func (o Openings) keepLegacy() (open []string, err error) {
	saved, err := saveLegacy()
	quiet := sync.OnceValue(func() bool {
		time.Sleep(legacyQuietTime)
		again, _ := saveLegacy() // the first call has reported any fault that lasts
		return maps.Equal(saved, again)
	})
	for _, program := range slices.Sorted(maps.Keys(saved)) {
		for _, chain := range []string{"INPUT", "FORWARD"} {
			listing := savedChain(saved[program], chain)
			needed := iptablesDrops.MatchString(listing) || strings.Contains(listing, o.comment())
			commands, has := o.changes(chain, listing, needed)
			if len(commands) > 0 && !o.Shut && !quiet() {
				continue // until the next pass
			}
			trouble := changeIptables(program, commands)
			err = errors.Join(err, trouble)
			if has && trouble == nil {
				open = append(open, program+" "+chain)
			}
		}
	}
	return open, err
}

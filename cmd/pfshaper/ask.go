package main

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"strings"

	"pfshaper/internal/cli"
	"pfshaper/internal/setup"
	"pfshaper/internal/units"
	"pfshaper/policy"
)

// askCover has no default, since one answer costs money and another privacy.
func askCover(ctx context.Context, s cli.Streams, offers []setup.Offer) (cover policy.Cover, hours units.Hours, err error) {
	fmt.Fprint(s.Err, "Which cover do you want?\n\n")
	for i, o := range offers {
		fmt.Fprintf(s.Err, "  %d. %s\n     Costs %s.\n     Shows %s.\n\n", i+1, strings.ToUpper(o.Name[:1])+o.Name[1:], o.Cost, o.Shows)
	}
	lines := bufio.NewScanner(s.In)
	for cover == "" {
		answer, err := askLine(ctx, s, lines, "Type 1, 2 or 3: ")
		if err != nil {
			return "", hours, err
		}
		for i, o := range offers {
			if answer == fmt.Sprint(i+1) || coverNamed(answer) == o.Cover {
				cover = o.Cover
			}
		}
	}
	for cover == policy.ByHours && hours.IsZero() {
		answer, err := askLine(ctx, s, lines, "Which hours? Enter alone takes "+setup.UsualHours+": ")
		if err != nil {
			return "", hours, err
		}
		if hours, err = units.ParseHours(cmp.Or(answer, setup.UsualHours)); err != nil {
			hours = units.Hours{}
			fmt.Fprintln(s.Err, err)
		}
	}
	return cover, hours, nil
}

func askLine(ctx context.Context, s cli.Streams, lines *bufio.Scanner, prompt string) (string, error) {
	fmt.Fprint(s.Err, prompt)
	// A read of the terminal cannot be interrupted, so a goroutine does it, and is left behind on Ctrl-C.
	read := make(chan bool, 1)
	go func() { read <- lines.Scan() }()
	select {
	case <-ctx.Done():
		return "", ctx.Err()
	case more := <-read:
		if !more {
			return "", cli.Usagef("no answer, so nothing was changed; --cover always, --cover on-demand or --hours skips the question")
		}
	}
	return strings.Trim(lines.Text(), " .\t"), nil
}

package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strconv"
	"strings"
	"unicode"

	"github.com/spf13/pflag"

	"pfshaper/internal/cli"
	"pfshaper/internal/network/invitation"
	"pfshaper/internal/setup"
	"pfshaper/internal/units"
)

func init() {
	commands["invite"] = command{
		group:   groupSetup,
		summary: "admit machines to this server, or change their terms",
		args:    "NAME... [--rate RATE] [--weight N] [--data-cap DATA] [--expires TIME] > FILE | --list",
		help: `Admits a machine, and prints the invitation that 'pfshaper join' takes there. That works once. The name is any
text. With several names, each invitation goes into a new file NAME.invite.

For a name that has joined, --rate, --weight and --data-cap change its terms, and it stays online. Without them it
gets a new invitation, and the old machine is shut out. The value none lifts a limit.

  sudo pfshaper invite laptop > laptop.invite
  sudo pfshaper invite ana ben --rate 20mbit --data-cap 200GB/month`,
		setup: setupInvite,
	}
}

func setupInvite(flags *pflag.FlagSet) action {
	var o setup.InviteOptions
	typedFlag(flags, &o.RateBPS, liftable(units.ParseRate), "rate", "", "the highest `RATE` that it gets, in each direction")
	typedFlag(flags, &o.Weight, liftable(parseWeight), "weight", "", "its weight `N` when the server's rate and data are shared (default 1)")
	typedFlag(flags, &o.DataCap, parseDataCapOrNone, "data-cap", "", "its most `DATA` in both directions, such as 200GB/month; it then falls to standby")
	timeFlag(flags, &o.Life, "expires", "the `TIME` after which the invitation lapses if it is not used (default 7d)")
	flags.StringVar(&o.PublicKey, "public-key", "", "the machine's own WireGuard `KEY`, as 'wg pubkey' prints it")
	list := flags.Bool("list", false, "list the members: who is online, and each one's data this month")
	machine := machineFlags(flags, "invite")
	return func(ctx context.Context, s cli.Streams, args []string) error {
		switch {
		case *list:
			if err := noArguments("invite --list", args); err != nil {
				return err
			}
			return machine(s.Err, func(m *setup.Machine) error { return m.ListMembers(ctx, s.Out) })
		case len(args) == 0:
			return needOneName("invite")
		case flags.Changed("public-key") && o.PublicKey == "":
			return cli.Usagef("--public-key is empty; give what 'wg pubkey' prints")
		}
		return machine(s.Err, func(m *setup.Machine) error {
			if m.DryRun {
				m.Out = s.Out
			}
			if len(args) == 1 {
				return m.Invite(ctx, args, o, func(v invitation.Invitation) error { return v.Write(privateOutput{s.Out}) })
			}
			return inviteSeveral(ctx, m, args, o)
		})
	}
}

// inviteSeveral names the files that it has written. If the command fails, those are void, and are removed.
func inviteSeveral(ctx context.Context, m *setup.Machine, names []string, o setup.InviteOptions) error {
	var written []string
	err := m.Invite(ctx, names, o, func(v invitation.Invitation) error {
		if !v.WorksOnce() { // only its terms have changed
			return nil
		}
		file, err := createInvitation(v.Name)
		if err != nil {
			return err
		}
		written = append(written, file.Name())
		return errors.Join(v.Write(file), file.Close())
	})
	for _, path := range written {
		if err != nil {
			os.Remove(path)
		} else {
			fmt.Fprintln(m.Out, "Written:", path)
		}
	}
	return err
}

// createInvitation makes a file in the present folder that only the user who has run sudo can read. It replaces none.
func createInvitation(name string) (*os.File, error) {
	const longest = 48 // characters, which leaves room in 255 bytes
	plain := []rune(strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsMark(r) || unicode.IsDigit(r) || r == '-' {
			return r
		}
		return '_'
	}, name))
	stem := strings.TrimLeft(string(plain[:min(len(plain), longest)]), "-")
	for n, path := 2, stem+".invite"; ; n, path = n+1, fmt.Sprint(stem, "-", n, ".invite") {
		file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
		if errors.Is(err, fs.ErrExist) {
			continue
		}
		if uid, notSudo := strconv.Atoi(os.Getenv("SUDO_UID")); err == nil && notSudo == nil {
			_ = file.Chown(uid, -1) // a memory stick's file system has no owners
		}
		return file, err
	}
}

// privateOutput takes the other users' permissions off a file that the shell has made, before a key goes into it.
type privateOutput struct{ io.Writer }

func (p privateOutput) Write(text []byte) (int, error) {
	if file, ok := p.Writer.(*os.File); ok {
		if info, err := file.Stat(); err == nil && info.Mode().IsRegular() {
			_ = file.Chmod(info.Mode().Perm() &^ 0o077) // a memory stick's file system has no permissions
		}
	}
	return p.Writer.Write(text)
}

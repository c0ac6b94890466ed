package main

// This file has the flags that are parsed as the command line is read, and the sections of a long list of flags.

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"pfshaper/internal/units"
)

// A typedValue is a pflag.Value that stores what parse makes of its text.
type typedValue[T any] struct {
	target *T
	text   string
	parse  func(string) (T, error)
}

func (v *typedValue[T]) String() string { return v.text }
func (v *typedValue[T]) Type() string   { return "value" }

func (v *typedValue[T]) Set(text string) error {
	parsed, err := v.parse(text)
	if err == nil {
		*v.target, v.text = parsed, text
	}
	return err
}

// typedFlag declares a flag. With "" as the default, the target stays zero unless the flag is given.
func typedFlag[T any](flags *pflag.FlagSet, target *T, parse func(string) (T, error), name, byDefault, usage string) {
	v := &typedValue[T]{target: target, parse: parse}
	if byDefault != "" {
		if err := v.Set(byDefault); err != nil {
			panic(fmt.Sprintf("the default of --%s: %v", name, err))
		}
	}
	flags.Var(v, name, usage)
}

// rateFlag declares a flag for a rate in bit/s.
func rateFlag(flags *pflag.FlagSet, bps *float64, name, usage string) {
	typedFlag(flags, bps, units.ParseRate, name, "", usage)
}

// timeFlag declares a flag for a time above 0.
func timeFlag(flags *pflag.FlagSet, d *time.Duration, name, usage string) {
	typedFlag(flags, d, parsePositiveTime, name, "", usage)
}

// rateOverride declares --rate, which stands for the configuration's key and is passed on as text.
func rateOverride(flags *pflag.FlagSet, text *string, usage string) {
	typedFlag(flags, text, checkedBy(units.ParseRate), "rate", "", usage)
}

// delayOverride does the same for --max-delay.
func delayOverride(flags *pflag.FlagSet, text *string, usage string) {
	typedFlag(flags, text, checkedBy(parsePositiveTime), "max-delay", "", usage)
}

func parsePositiveTime(text string) (time.Duration, error) {
	d, err := units.ParseTime(text)
	if err == nil && d <= 0 {
		err = errors.New("it must be above 0")
	}
	return d, err
}

// checkedBy returns a parser that keeps the text, for a value that is handed on as it was written.
func checkedBy[T any](parse func(string) (T, error)) func(string) (string, error) {
	return func(text string) (string, error) {
		_, err := parse(text)
		return text, err
	}
}

// oneOf returns a parser for a word of a few, which listed names as a sentence would.
func oneOf[T any](listed string, choices map[string]T) func(string) (T, error) {
	return func(word string) (T, error) {
		choice, known := choices[strings.ToLower(word)]
		if !known {
			return choice, fmt.Errorf("use %s", listed)
		}
		return choice, nil
	}
}

// sectionKey is the annotation that holds the title under which the help lists a flag.
const sectionKey = "section"

// section puts the flags that declare adds under a title of their own in the help.
func section(flags *pflag.FlagSet, title string, declare func(*pflag.FlagSet)) {
	own := unsortedFlags()
	declare(own)
	own.VisitAll(func(f *pflag.Flag) { f.Annotations = map[string][]string{sectionKey: {title}} })
	flags.AddFlagSet(own)
}

func unsortedFlags() *pflag.FlagSet {
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	flags.SortFlags = false
	return flags
}

// flagHelp lists flags by section, in the order in which they were declared.
func flagHelp(flags *pflag.FlagSet) string {
	var titles []string
	sections := map[string]*pflag.FlagSet{}
	flags.VisitAll(func(f *pflag.Flag) {
		title := "Flags"
		if named := f.Annotations[sectionKey]; named != nil {
			title = named[0]
		}
		if sections[title] == nil {
			titles = append(titles, title)
			sections[title] = unsortedFlags()
		}
		sections[title].AddFlag(f)
	})
	var parts []string
	for _, title := range titles {
		parts = append(parts, title+":\n"+sections[title].FlagUsagesWrapped(100))
	}
	return strings.Join(parts, "\n")
}

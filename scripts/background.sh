# shellcheck shell=bash
# Sourced by a script that runs one command beside its own work. It also gives that script a folder, $work.
# When the script ends, the command is ended and the folder removed.

work=$(mktemp -d)
background=
trap '[[ -z $background ]] || kill -- "-$background" 2>/dev/null || true; rm -rf "$work"' EXIT

# in_background starts a command that gets only the CPU time that nothing else wants.
in_background() {
	set -m # a process group of its own, so that its children can be ended with it
	chrt --idle 0 "$@" </dev/null >"$work/background.log" 2>&1 &
	background=$!
	set +m
}

# await_background waits for that command, prints its output, and returns its status.
await_background() {
	local status=0
	wait "$background" || status=$?
	background=
	cat "$work/background.log"
	return "$status"
}

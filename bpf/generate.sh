#!/bin/sh
# Compiles the BPF programs and derives their Go types. The compiler's version is
# fixed so that the committed objects can be checked byte for byte.
set -eu

compile() {
	stem=$1 source=$2
	shift 2
	go tool bpf2go -cc clang-14 -strip llvm-strip-14 -target bpfel -go-package bpfobj \
		-output-dir ../internal/linux/bpfobj "$@" "$stem" "$source" -- \
		-O2 -mcpu=v3 -Wall -Werror \
		-idirafter /usr/include/x86_64-linux-gnu -idirafter /usr/include/aarch64-linux-gnu
}

compile Gate gate.c -type pfs_tag -type pfs_field -type pfs_mode -type pfs_reason -type pfs_tag_flag
compile Retime retime.c -type pfs_carrier -type pfs_scouting
compile Helper helper.c -type pfs_action
compile Bulk bulk.c -type pfs_record
compile Tap tap.c -type pfs_arrival

// SPDX-License-Identifier: MIT OR GPL-2.0-only
// What every program needs.
//
// A function that takes the packet's context must be static. The verifier knows the context in a global function's
// arguments only by the kernel's BTF, which a Raspberry Pi's kernel lacks.
#pragma once

#include <stdbool.h>
#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/pkt_cls.h>
#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

char pfs_license[] SEC("license") = "Dual MIT/GPL";

// Hands the packet on to the next program, under tcx and clsact alike.
#define PASS TC_ACT_UNSPEC
#define DROP TC_ACT_SHOT

// Makes a type that no map mentions known to bpf2go.
#define EXPORT(kind, name) const kind name *name##_type __attribute__((unused))

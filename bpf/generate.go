// Package bpf holds the C source of the kernel programs. It exports nothing: "go generate ./bpf"
// compiles the programs into internal/linux/bpfobj, which is committed so that building needs Go alone.
package bpf

//go:generate sh generate.sh

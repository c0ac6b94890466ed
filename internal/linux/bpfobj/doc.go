// Package bpfobj holds the compiled programs of bpf/ and the Go types that bpf2go derives from them.
package bpfobj

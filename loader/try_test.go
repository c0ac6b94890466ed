package loader

import (
	"slices"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"

	"pfshaper/internal/check/netlab/labtest"
	"pfshaper/internal/linux/bpfobj"
)

// A kernel that has BTF loads such a program without a word, so only the objects can tell.
func TestNoProgramNeedsTheKernelsBTF(t *testing.T) {
	called := 0
	for _, load := range append(slices.Clip(portableObjects), bpfobj.LoadHelper) {
		for name, program := range labtest.Must(load())(t).Programs {
			for i := range program.Instructions {
				instruction := &program.Instructions[i]
				if instruction.IsKfuncCall() || btf.CORERelocationMetadata(instruction) != nil {
					t.Errorf("%s uses a function or a type of the kernel's own: %v", name, instruction)
				}
				function := btf.FuncMetadata(instruction)
				if i == 0 || function == nil || function.Linkage != btf.GlobalFunc {
					continue
				}
				called++
				if takesContext(function) {
					t.Errorf("%s calls %s, which takes the packet's context and so must be static", name, function.Name)
				}
			}
		}
	}
	if called == 0 {
		t.Error("no global function was found, so this test proves nothing")
	}
}

func takesContext(function *btf.Func) bool {
	return slices.ContainsFunc(function.Type.(*btf.FuncProto).Params, func(p btf.FuncParam) bool {
		pointer, ok := btf.As[*btf.Pointer](p.Type)
		return ok && slices.Contains([]string{"__sk_buff", "xdp_md"}, btf.UnderlyingType(pointer.Target).TypeName())
	})
}

// The verifier walks a static function anew for each path that reaches it, and gives up after a million instructions.
// Its count differs much between kernels, so the programs keep far from that on those that we test.
func TestTheVerifierHasRoomToSpare(t *testing.T) {
	const most = 200_000
	labtest.New(t)
	for _, load := range portableObjects {
		spec := labtest.Must(load())(t)
		if fields, isGate := spec.Variables[bpfobj.GateVarFieldsUsed]; isGate {
			labtest.Check(t, fields.Set(^uint32(0)))
			labtest.Check(t, spec.Variables[bpfobj.GateVarWordsUsed].Set(^uint32(0)))
		}
		loaded := labtest.Must(ebpf.NewCollection(spec))(t)
		defer loaded.Close()
		for name, program := range loaded.Programs {
			if walked, known := labtest.Must(program.Info())(t).VerifiedInstructions(); !known || walked > most {
				t.Errorf("the verifier walked %d instructions of %s, want 1 to %d", walked, name, most)
			}
		}
	}
}

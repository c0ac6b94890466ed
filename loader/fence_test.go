package loader

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

func TestTheFenceFollowsAGatewaysEndpoints(t *testing.T) {
	endpoints := func(first, n int) (all []netip.AddrPort) {
		for i := range n {
			all = append(all, netlab.At(netlab.Far4, uint16(first+i)), netlab.At(netlab.Far6, uint16(first+i)))
		}
		return all
	}
	labtest.Check(t, labtest.Pair(t).Near.Do(func() error {
		f, err := OpenFence("wg0", 51820, endpoints(1, 2048), func() {})
		if err != nil {
			return err
		}
		defer f.Close()
		for _, wanted := range [][]netip.AddrPort{endpoints(1, 2048), endpoints(1000, 2048), nil} {
			if err := f.Admit(wanted); err != nil {
				return err
			}
			for _, set := range admittedSets(endpointSet(wanted), nil) {
				elements, err := f.conn.Elements(fencePrefix+"wg0", set.Name)
				var keys [][]byte
				for _, e := range elements {
					keys = append(keys, e.Key)
				}
				slices.SortFunc(keys, bytes.Compare)
				slices.SortFunc(set.Elements, bytes.Compare)
				if err != nil || len(keys) != len(wanted)/2 || !slices.EqualFunc(keys, set.Elements, bytes.Equal) {
					t.Errorf("%s differs, with %d keys for %d: %v", set.Name, len(keys), len(wanted)/2, err)
				}
			}
		}
		return nil
	}))
}

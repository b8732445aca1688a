package afxdp

import "testing"

func TestABondGetsOnlyGenericXDP(t *testing.T) {
	for _, mode := range []Mode{ZeroCopy, Driver, Generic} {
		for _, choosing := range []bool{false, true} {
			if err := unfit("bond", 4, mode, choosing); (err == nil) != (mode == Generic) {
				t.Errorf("a bond in %v: got %v", mode, err)
			}
			if err := unfit("device", 1, mode, choosing); err != nil {
				t.Errorf("a NIC in %v: got %v", mode, err)
			}
		}
	}
}

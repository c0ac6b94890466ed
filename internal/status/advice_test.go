package status

import "testing"

func TestRemediesFitTheMachine(t *testing.T) {
	const byHand = "start pfshaperd to shape it again, or run 'pfshaper unload --iface wg0' to let it out unshaped"
	for _, c := range []struct{ role, remedy, want string }{
		{"", byHand, "start pfshaperd to shape it again, or run 'sudo pfshaper unload --iface wg0' to let it out unshaped"},
		{"", "start it with 'pfshaperd --iface wg0'", "start it with 'sudo pfshaperd --iface wg0'"},
		{"", "see 'pfshaper plan', or 'sudo pfshaper status'", "see 'pfshaper plan', or 'sudo pfshaper status'"},
		{RoleClient, byHand, "run 'sudo pfshaper up'"},
		{RoleClient, "start it with 'pfshaperd --iface wg0'", "run 'sudo pfshaper up'"},
		{RoleClient, "check it, or run 'pfshaper unload --iface wg0'", "check it, or run 'sudo pfshaper down'"},
		{RoleBox, "run pfshaperd at both ends", "run 'sudo pfshaper up' on the server"},
		{RoleServer, "run pfshaperd with pack = true at the far end", "run 'sudo pfshaper up' on that member's machine"},
		{RoleServer, "give pfshaperd more CPU time", "give the daemon more CPU time"},
	} {
		got := Warning{Remedy: c.remedy}.For(c.role)
		if got.Remedy != c.want || got.For(c.role) != got {
			t.Errorf("as %q, %q became %q and then %q", c.role, c.remedy, got.Remedy, got.For(c.role).Remedy)
		}
	}
}

func TestAMembersNameIsNotReworded(t *testing.T) {
	r := Report{Role: RoleServer, Warnings: []Warning{{Problem: `"pfshaperd \" 'pfshaper up'" runs no pfshaperd; see 'pfshaper status'`}}}
	r.Advise()
	if got, want := r.Warnings[0].Problem, `"pfshaperd \" 'pfshaper up'" runs no daemon; see 'sudo pfshaper status'`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

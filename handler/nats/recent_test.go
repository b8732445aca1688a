package nats

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	natsgo "github.com/nats-io/nats.go"
)

func TestRepliesThatRaceWithTheMarkAreActedOnOnce(t *testing.T) {
	var many strings.Builder
	for i := range 2 * remembered {
		fmt.Fprint(&many, i, " ")
	}
	// Each process's view: H is the new one's hello, M the mark, and R its Restore.
	for _, c := range []struct{ name, old, heir, want string }{
		{"no race", "a H b M c", "H b M c R d", "c d"},
		{"late at the old", "H a M b c", "H a b M c R", "b c"},
		{"late at the new", "H a b M c", "H a M b c R", "c"},
		{"later than the restore", "H a b M", "H a M R b c b", "c b"},
		{"both ways", "H a M b", "H b M a R", "b"},
		{"a repeat of one from before the hello", "a H M", "H M a R", "a"},
		{"between subscription and hello", "a H M", "a H M R", ""},
		{"after a long run", "H " + many.String() + "a M b", "H " + many.String() + "b M a c R", "b c"},
	} {
		h := &Handler{txPrefix: "tx."}
		var old, heir handover
		old.own = "M"
		old.settled.Store(true)
		var acted []string
		var saved tail
		play := func(o *handover, view string) {
			for word := range strings.FieldsSeq(view) {
				msg := &natsgo.Msg{Subject: "tx.x", Data: []byte(word)}
				switch word {
				case "H":
					msg.Subject = "tx." + markToken + helloToken + "heir"
				case "M":
					msg.Subject = "tx." + markToken + "M"
				case "R":
					o.reconcile(&saved, "heir")
					for _, parked := range o.parked {
						acted = append(acted, string(parked.Data))
					}
					o.mark, o.restored = "", true
					continue
				}
				if !o.intercept(h, msg) && o.restored {
					acted = append(acted, word)
				}
			}
		}
		play(&old, c.old)
		if state, err := json.Marshal(old.atMark); err != nil || json.Unmarshal(state, &saved) != nil {
			t.Fatal(err)
		}
		if play(&heir, c.heir); strings.Join(acted, " ") != c.want {
			t.Errorf("%s: the new process acts on %q, want %q", c.name, acted, c.want)
		}
	}
}

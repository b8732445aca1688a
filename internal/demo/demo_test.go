package demo

import (
	"context"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/linkset-gw/linkset/handler/m3ua"
	"github.com/linkset-gw/linkset/internal/isup"
)

func TestRun(t *testing.T) {
	var out strings.Builder
	if err := Run(t.Context(), &out, 200*time.Millisecond); err != nil {
		t.Fatalf("%v\n%s", err, &out)
	}
	shape := regexp.MustCompile(`(?s)IAM ----->.*<---- ACM.*<---- ANM.*REL ----->.*<---- RLC.*has taken over.*` +
		`calls completed +([\d,]+)\n +messages relayed +([\d,]+) .*lost +0\n +out of order +0\n +ASP outages +0\n`)
	match := shape.FindStringSubmatch(out.String())
	if match == nil {
		t.Fatalf("the output:\n%s", &out)
	}
	calls, _ := strconv.Atoi(strings.ReplaceAll(match[1], ",", ""))
	messages, _ := strconv.Atoi(strings.ReplaceAll(match[2], ",", ""))
	if calls <= circuits || messages != 5*calls {
		t.Errorf("%d calls of %d messages", calls, messages)
	}
}

func TestAnInterruptEndsTheCallsInOrder(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	var out strings.Builder
	if err := Run(ctx, &out, time.Hour); err != nil || !strings.Contains(out.String(), "calls completed") {
		t.Fatalf("%v\n%s", err, &out)
	}
}

func TestFaultsAreCounted(t *testing.T) {
	for name, m := range map[string]m3ua.Transfer{
		"out of order": {OPC: callerPC, Data: isup.Message{Type: isup.REL, Cause: isup.NormalClearing}.Append(nil)},
		"changed":      {OPC: callerPC, Data: isup.Message{Type: isup.IAM, Called: "1"}.Append(nil)},
		"cut short":    {OPC: callerPC, Data: []byte{0}},
	} {
		trunk := newTrunk(callerPC, calleePC)
		if trunk.callee.Transfer(nil, m); trunk.misplaced != 1 || trunk.verdict() == nil {
			t.Errorf("%s: %+v", name, trunk.tally)
		}
	}
	if (&tally{sent: 2, received: 1}).verdict() == nil || (&tally{outages: 1}).verdict() == nil {
		t.Error("a loss or an outage is no error")
	}
}

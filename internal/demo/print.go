package demo

import (
	"fmt"
	"io"
	"time"

	"golang.org/x/text/language"
	"golang.org/x/text/message"

	"github.com/linkset-gw/linkset/handler/m3ua"
)

// printLadder shows the first call, with the time at which each message arrived.
func printLadder(out io.Writer, t *trunk) {
	fmt.Fprintf(out, "%9s%-16s%-15s%s\n", "", m3ua.ITU.Format(t.caller.pc), "gateway", m3ua.ITU.Format(t.callee.pc))
	for i, step := range script {
		arrow := fmt.Sprintf("|<---- %v ------", step.message)
		if step.forward {
			arrow = fmt.Sprintf("|----- %v ----->", step.message)
		}
		fmt.Fprintf(out, "%9s  %s%[2]s|  %s\n", milliseconds(t.arrivals[i]), arrow, step.meaning)
	}
}

func milliseconds(d time.Duration) string { return fmt.Sprintf("%.2f ms", d.Seconds()*1000) }

func printTakeOver(out io.Writer, calls int) {
	message.NewPrinter(language.English).Fprintf(out, "After %d calls, a second gateway has taken over from the first, as in an upgrade.\n", calls)
}

func printTally(out io.Writer, t *tally, elapsed time.Duration) {
	p := message.NewPrinter(language.English)
	percentile := func(q float64) string { return milliseconds(time.Duration(t.latency.ValueAtPercentile(q))) }
	p.Fprintf(out, "\n  calls completed   %d\n", t.calls)
	p.Fprintf(out, "  messages relayed  %d (%.0f a second)\n", t.received, float64(t.received-len(script))/elapsed.Seconds())
	p.Fprintf(out, "  latency           median %s, 99%% within %s (an IAM, from ASP to ASP)\n", percentile(50), percentile(99))
	p.Fprintf(out, "  longest pause     %s\n", milliseconds(t.pause))
	p.Fprintf(out, "  lost              %d\n", t.sent-t.received)
	p.Fprintf(out, "  out of order      %d\n", t.misplaced)
	p.Fprintf(out, "  ASP outages       %d\n", t.outages)
}

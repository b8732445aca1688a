package main

import (
	"fmt"
	"time"
)

// circuit is the same for both directions of a call.
type circuit struct {
	low, high uint32
	cic       uint16
}

func circuitOf(opc, dpc uint32, cic uint16) circuit {
	return circuit{min(opc, dpc), max(opc, dpc), cic}
}

// call is a call in progress. Its times are those at which we saw its messages.
type call struct {
	OPC, DPC        uint32
	CIC             uint16
	Calling, Called string
	Start, Answer   time.Time
}

var columns = []string{"opc", "dpc", "cic", "calling", "called", "start", "answer", "end", "seconds", "cause"}

// record leaves empty what we have not seen.
func (c *call) record(end time.Time, cause string) []string {
	seconds := ""
	if !c.Answer.IsZero() && !end.IsZero() {
		seconds = fmt.Sprintf("%.3f", end.Sub(c.Answer).Seconds())
	}
	return []string{
		fmt.Sprint(c.OPC), fmt.Sprint(c.DPC), fmt.Sprint(c.CIC), c.Calling, c.Called,
		stamp(c.Start), stamp(c.Answer), stamp(end), seconds, cause,
	}
}

func stamp(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.UTC().Format("2006-01-02T15:04:05.000Z")
}

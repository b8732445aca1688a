package handler

import (
	"errors"

	"github.com/prometheus/client_golang/prometheus"
)

// wrapped passes reports, commands and metrics through a handler that stands in
// front of others.
type wrapped struct {
	reporters  []Reporter
	commanders []Commander
	collectors []prometheus.Collector
}

// adopt adds the interfaces that h, a Handler or a PooledHandler, has.
func adopt[H any](w *wrapped, h H) {
	if r, ok := any(h).(Reporter); ok {
		w.reporters = append(w.reporters, r)
	}
	if c, ok := any(h).(Commander); ok {
		w.commanders = append(w.commanders, c)
	}
	if c, ok := any(h).(prometheus.Collector); ok {
		w.collectors = append(w.collectors, c)
	}
}

func (w *wrapped) Report() []Table {
	var tables []Table
	for _, r := range w.reporters {
		tables = append(tables, r.Report()...)
	}
	return tables
}

func (w *wrapped) Command(name string, args []string) (string, error) {
	for _, c := range w.commanders {
		if text, err := c.Command(name, args); !errors.Is(err, errors.ErrUnsupported) {
			return text, err
		}
	}
	return "", errors.ErrUnsupported
}

func (w *wrapped) Describe(ch chan<- *prometheus.Desc) {
	for _, c := range w.collectors {
		c.Describe(ch)
	}
}

func (w *wrapped) Collect(ch chan<- prometheus.Metric) {
	for _, c := range w.collectors {
		c.Collect(ch)
	}
}

// termsOf returns the terms of h, or nil if it is not a Negotiator.
func termsOf[H any](h H) ([]byte, error) {
	if n, ok := any(h).(Negotiator); ok {
		return n.Terms()
	}
	return nil, nil
}

// offer shows h the terms of its predecessor, if both are Negotiators.
func offer[H any](h H, terms []byte) error {
	if n, ok := any(h).(Negotiator); ok && len(terms) > 0 {
		return n.Accept(terms)
	}
	return nil
}

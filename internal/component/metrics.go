package component

import "slices"

// Sample is one value of a metric.
type Sample struct {
	// Name lacks the prefix asnfwd_.
	Name, Help string
	Counter    bool
	// Labels and LabelValues are in the same order.
	Labels, LabelValues []string
	Value               float64
}

// Metrics writes samples that share some labels.
type Metrics struct {
	// Emit gets each sample.
	Emit func(Sample)
	// Prefix is put before each name.
	Prefix         string
	labels, values []string
}

// With returns a writer whose samples have one more label.
func (m Metrics) With(label, value string) Metrics {
	m.labels, m.values = append(slices.Clip(m.labels), label), append(slices.Clip(m.values), value)
	return m
}

// Gauge writes a value that can rise and fall.
func (m Metrics) Gauge(name, help string, v float64) {
	m.Emit(Sample{m.Prefix + name, help, false, m.labels, m.values, v})
}

// Count writes a gauge that counts things.
func (m Metrics) Count(name, help string, v int) { m.Gauge(name, help, float64(v)) }

// Flag writes a gauge that is 1 or 0.
func (m Metrics) Flag(name, help string, set bool) {
	m.Count(name, help, map[bool]int{true: 1}[set])
}

// Total writes a counter, whose name gets the suffix _total.
func (m Metrics) Total(name, help string, v uint64) {
	m.Emit(Sample{m.Prefix + name + "_total", help, true, m.labels, m.values, float64(v)})
}

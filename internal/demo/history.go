package main

import (
	"math"
	"math/rand/v2"
	"time"

	"github.com/prometheus/prometheus/prompb"
)

// interval is the time between two generated samples.
const interval = 30 * time.Second

// A source makes up one series. It is called once for each interval, in time order.
type source struct {
	labels []prompb.Label
	next   func(t time.Time) float64
}

// shop returns the series of an imaginary web shop. Each is called demo_* and
// labelled generated="true", so that nobody takes it for a measurement.
func shop() []source {
	random := rand.New(rand.NewPCG(1, 2))
	var sources []source
	add := func(next func(time.Time) float64, name string, pairs ...string) {
		labels := []prompb.Label{{Name: "__name__", Value: "demo_" + name}, {Name: "generated", Value: "true"}}
		for i := 0; i < len(pairs); i += 2 {
			labels = append(labels, prompb.Label{Name: pairs[i], Value: pairs[i+1]})
		}
		sources = append(sources, source{labels, next})
	}
	for i, host := range []string{"web-1", "web-2"} {
		size := 1 - 0.6*float64(i)
		restart := time.Duration(5+3*i) * 24 * time.Hour
		add(cpu(random, size), "cpu_usage_percent", "host", host)
		add(leak(random, restart), "memory_bytes", "host", host)
		add(counter(random, 120*size, restart), "http_requests_total", "host", host, "code", "200")
		add(counter(random, 2*size, restart), "http_requests_total", "host", host, "code", "500")
	}
	return sources
}

// traffic is between 0.2 and 1: high by day, lower at weekends, and drifting over weeks.
func traffic(t time.Time) float64 {
	days := float64(t.Unix()) / 86400
	wave := func(period, phase float64) float64 { return (1 + math.Cos(2*math.Pi*(days-phase)/period)) / 2 }
	// Day 6 after the epoch was a Wednesday.
	return 0.2 + 0.8*wave(1, 0.6)*(0.65+0.35*wave(7, 6.6))*(0.8+0.2*wave(37, 0))
}

// cpu follows the traffic, with spikes of one sample that only a maximum keeps.
func cpu(random *rand.Rand, size float64) func(time.Time) float64 {
	var drift float64
	return func(t time.Time) float64 {
		drift = 0.98*drift + 0.3*random.NormFloat64()
		percent := size * (12 + traffic(t)*(50+4*random.NormFloat64()) + drift)
		if random.IntN(6000) == 0 {
			percent += size * (20 + 20*random.Float64())
		}
		return math.Round(10*min(max(percent, 0), 100)) / 10
	}
}

// leak grows until each restart.
func leak(random *rand.Rand, restart time.Duration) func(time.Time) float64 {
	return func(t time.Time) float64 {
		mebibytes := 400 + 4*t.Sub(t.Truncate(restart)).Hours() + 150*traffic(t)*random.Float64()
		return math.Round(mebibytes) * (1 << 20)
	}
}

// counter counts up to peak events a second, and goes back to zero at each restart.
func counter(random *rand.Rand, peak float64, restart time.Duration) func(time.Time) float64 {
	var total float64
	return func(t time.Time) float64 {
		if t.Truncate(restart).Equal(t) {
			total = 0
		}
		mean := peak * traffic(t) * interval.Seconds()
		total += max(0, math.Round(mean+math.Sqrt(mean)*random.NormFloat64()))
		return total
	}
}

// generate returns the samples of every source in [from, to). From is a multiple of interval.
func generate(sources []source, from, to time.Time) *prompb.WriteRequest {
	request := &prompb.WriteRequest{}
	for _, s := range sources {
		series := prompb.TimeSeries{Labels: s.labels}
		for t := from; t.Before(to); t = t.Add(interval) {
			series.Samples = append(series.Samples, prompb.Sample{Timestamp: t.UnixMilli(), Value: s.next(t)})
		}
		request.Timeseries = append(request.Timeseries, series)
	}
	return request
}

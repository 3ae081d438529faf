package rollup

import "math"

// Roll appends to dst what a band of the given interval keeps of src, which is
// raw data or comes from a band that tiles this one. Rolling twice changes
// nothing. For each bucket [t, t+interval) the band keeps:
//
//   - a sample exactly at t, apart, so that both [a,b) and (a,b] are exact;
//   - one span for the floats after t, or the sample itself if there is just one;
//   - the histograms that Histogram describes;
//   - a stale marker, if that is how the bucket ends.
//
// A bucket has several spans only where floats alternate with histograms, or
// where a single sum would overflow.
func Roll(dst *Run, src Run, interval int64) {
	b := bucket{dst: dst}
	for src.Len() > 0 {
		first, _ := src.Bounds()
		start := AlignDown(first, interval)
		if first == start {
			dst.Append(src.Leading(start + 1))
		}
		for part := src.Leading(start + interval); part.Len() > 0; part = src.Leading(start + interval) {
			b.addSamples(part.Samples)
			for _, p := range part.Spans {
				b.addSpan(p)
			}
			b.addHistograms(part.Histograms)
		}
		b.close()
	}
}

// bucket gathers the items of one bucket. At most one of span and histograms is open.
type bucket struct {
	dst        *Run
	span       Span
	histograms []Histogram
	// At most one is set: the stale marker that nothing has followed yet.
	staleSample    *Sample
	staleHistogram *Histogram
}

func (b *bucket) addSamples(samples []Sample) {
	if len(samples) == 0 {
		return
	}
	if p := Summarize(samples); overflowed(p) {
		for i := range samples {
			b.addSpan(Summarize(samples[i : i+1]))
		}
	} else {
		b.addSpan(p)
	}
	if last := &samples[len(samples)-1]; last.Stale() {
		b.staleSample, b.staleHistogram = last, nil
	}
}

func (b *bucket) addSpan(p Span) {
	if p.Count == 0 {
		return
	}
	b.staleSample, b.staleHistogram = nil, nil
	b.closeHistograms()
	merged := b.span
	if merged.Merge(p); overflowed(merged) {
		b.closeSpan()
		merged = p
	}
	b.span = merged
}

func (b *bucket) addHistograms(hs []Histogram) {
	for i := range hs {
		b.staleSample, b.staleHistogram = nil, nil
		if hs[i].Stale() {
			b.staleHistogram = &hs[i]
			continue
		}
		b.closeSpan()
		b.histograms = append(b.histograms, hs[i])
	}
}

func (b *bucket) closeSpan() {
	switch b.span.Count {
	case 0:
		return
	case 1:
		b.dst.Samples = append(b.dst.Samples, Sample{b.span.FirstT, b.span.First})
	default:
		b.span.trim()
		b.dst.Spans = append(b.dst.Spans, b.span)
	}
	b.span = Span{}
}

func (b *bucket) closeHistograms() {
	if len(b.histograms) > 0 {
		b.dst.Histograms = appendThinned(b.dst.Histograms, b.histograms)
		b.histograms = b.histograms[:0]
	}
}

func (b *bucket) close() {
	b.closeSpan()
	b.closeHistograms()
	if b.staleSample != nil {
		b.dst.Samples = append(b.dst.Samples, *b.staleSample)
	}
	if b.staleHistogram != nil {
		b.dst.Histograms = append(b.dst.Histograms, *b.staleHistogram)
	}
	b.staleSample, b.staleHistogram = nil, nil
}

// overflowed reports whether finite samples gave an infinite sum, from which
// their average could not be had back.
func overflowed(p Span) bool {
	return math.IsInf(p.Sum, 0) && finite(p.Min) && finite(p.Max)
}

// varianceBits is how much of M2's mantissa a band keeps. Every term of a
// variance is positive, so its relative error stays below 2^-varianceBits.
const varianceBits = 32

// negligible is the relative error that dropping SumLow may cause.
const negligible = 1e-11

// trim drops the bits of a span that cannot move an answer by 1e-9, since they
// are noise and do not compress. It depends on the span alone.
func (p *Span) trim() {
	if finite(p.M2) {
		const dropped = 52 - varianceBits
		p.M2 = math.Float64frombits((math.Float64bits(p.M2) + 1<<(dropped-1)) &^ (1<<dropped - 1))
	}
	for _, v := range []*float64{&p.Sum, &p.M2, &p.Correction} {
		if math.IsNaN(*v) {
			*v = math.NaN() // Which NaN arithmetic gives depends on the CPU.
		}
	}
	if p.SumLow == 0 {
		return
	}
	scale := math.Sqrt(p.Variance())
	for _, v := range []float64{p.Min, p.Max, p.First, p.Last} {
		if v != 0 {
			scale = min(scale, math.Abs(v))
		}
	}
	if math.Abs(p.SumLow) <= negligible*scale*float64(p.Count) {
		p.SumLow = 0
	}
}

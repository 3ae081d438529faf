package remotewrite

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/gogo/protobuf/proto"
	"github.com/prometheus/prometheus/model/exemplar"
	"github.com/prometheus/prometheus/model/histogram"
	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/model/value"
	"github.com/prometheus/prometheus/prompb"
	writev2 "github.com/prometheus/prometheus/prompb/io/prometheus/write/v2"
	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store"
)

// content is a Sink that keeps what it is given in a form that compares to the bit.
type content struct {
	series   []seriesContent
	metadata map[store.Metadata]bool
	refused  error
}

type seriesContent struct {
	wire                           []byte
	samples, histograms, exemplars []string
}

func (c *content) last() *seriesContent { return &c.series[len(c.series)-1] }
func (c *content) Series(wire []byte)   { c.series = append(c.series, seriesContent{wire: wire}) }

func (c *content) Sample(t int64, v float64) {
	c.last().samples = append(c.last().samples, fmt.Sprint(t, math.Float64bits(v)))
}

func (c *content) Histogram(h rollup.Histogram) {
	c.last().histograms = append(c.last().histograms, fmt.Sprintf("%d %#v %#v", h.T, h.Int, h.Float))
}

func (c *content) Exemplar(e exemplar.Exemplar) {
	c.last().exemplars = append(c.last().exemplars, fmt.Sprint(e.Labels, e.Ts, e.HasTs, math.Float64bits(e.Value)))
}

func (c *content) Metadata(m store.Metadata) {
	if c.metadata == nil {
		c.metadata = map[store.Metadata]bool{}
	}
	c.metadata[m] = true
}

func (c *content) Refuse(_ store.Reason, _ int, cause error) {
	c.refused = errors.Join(c.refused, cause)
}

// lines reads the labels only now, to show that they outlast the decoding.
func (c *content) lines(t testing.TB) (lines []string) {
	for _, s := range c.series {
		var set prompb.Labels
		require.NoError(t, set.Unmarshal(s.wire))
		var pairs []string
		for _, l := range set.Labels {
			pairs = append(pairs, l.Name, l.Value)
		}
		lines = append(lines, fmt.Sprintf("%q %q %q %q", pairs, s.samples, s.histograms, s.exemplars))
	}
	return lines
}

func (c *content) addHistogram(h wireHistogram) {
	if h.IsFloatHistogram() {
		c.Histogram(rollup.Histogram{T: h.GetTimestamp(), Float: h.ToFloatHistogram()})
	} else {
		c.Histogram(rollup.Histogram{T: h.GetTimestamp(), Int: h.ToIntHistogram()})
	}
}

func marshal(t testing.TB, m proto.Message) []byte {
	data, err := proto.Marshal(m)
	require.NoError(t, err)
	return data
}

func unlimited(int64) error { return nil }

// generatedV1 decodes with the generated code, which is the oracle.
func generatedV1(t testing.TB, message []byte) (*content, error) {
	var (
		request prompb.WriteRequest
		c       content
		b       labels.ScratchBuilder
	)
	if err := request.Unmarshal(message); err != nil {
		return nil, err
	}
	for _, s := range request.Timeseries {
		c.Series(marshal(t, &prompb.Labels{Labels: s.Labels}))
		for _, x := range s.Samples {
			c.Sample(x.Timestamp, x.Value)
		}
		for _, x := range s.Histograms {
			c.addHistogram(&x)
		}
		for _, x := range s.Exemplars {
			c.Exemplar(x.ToExemplar(&b, nil))
		}
	}
	for _, m := range request.Metadata {
		kind := "unknown"
		if name, ok := prompb.MetricMetadata_MetricType_name[int32(m.Type)]; ok {
			kind = strings.ToLower(name)
		}
		c.Metadata(store.Metadata{Metric: m.MetricFamilyName, Type: kind, Help: m.Help, Unit: m.Unit})
	}
	return &c, nil
}

func generatedV2(t testing.TB, message []byte) (*content, error) {
	var (
		request writev2.Request
		c       content
		b       labels.ScratchBuilder
	)
	if err := request.Unmarshal(message); err != nil {
		return nil, err
	}
	for _, s := range request.Timeseries {
		ls, err := s.ToLabels(&b, request.Symbols)
		if err != nil {
			return nil, err
		}
		var set prompb.Labels
		for pair := range slices.Chunk(s.LabelsRefs, 2) {
			set.Labels = append(set.Labels, prompb.Label{Name: request.Symbols[pair[0]], Value: request.Symbols[pair[1]]})
		}
		c.Series(marshal(t, &set))
		for _, x := range s.Samples {
			c.Sample(x.Timestamp, x.Value)
		}
		for _, x := range s.Histograms {
			c.addHistogram(&x)
		}
		for _, x := range s.Exemplars {
			e, err := x.ToExemplar(&b, request.Symbols)
			if err != nil {
				return nil, err
			}
			c.Exemplar(e)
		}
		if m, err := s.ToMetadata(request.Symbols); err == nil && s.Metadata.Size() > 0 {
			c.Metadata(store.Metadata{Metric: ls.Map()["__name__"], Type: string(m.Type), Help: m.Help, Unit: m.Unit})
		}
	}
	return &c, nil
}

func pick[T any](r *rand.Rand, from ...T) T { return from[r.IntN(len(from))] }

// randomRequests returns the same awkward content in both versions.
func randomRequests(r *rand.Rand) (*prompb.WriteRequest, *writev2.Request) {
	text := func() string {
		return pick(r, "", "a", "job", "größe", "\x00\xff", strings.Repeat("x", 110+r.IntN(30)), fmt.Sprint(r.IntN(500)))
	}
	when := func() int64 { return pick(r, 0, -1, 1700000000000, math.MinInt64, math.MaxInt64, r.Int64()) }
	number := func() float64 {
		return pick(r, 0, 1, math.Inf(-1), math.Float64frombits(value.StaleNaN), math.Float64frombits(r.Uint64()))
	}
	v1, v2, table := &prompb.WriteRequest{}, &writev2.Request{}, writev2.NewSymbolTable()
	for i := range r.IntN(3) * 100 { // References of two bytes.
		table.Symbolize(fmt.Sprint("unused", i))
	}
	for range r.IntN(8) {
		name := pick(r, "up", "load", "requests_total")
		s1 := prompb.TimeSeries{Labels: []prompb.Label{{Name: "__name__", Value: name}}}
		for range r.IntN(5) {
			s1.Labels = slices.Insert(s1.Labels, r.IntN(len(s1.Labels)+1), prompb.Label{Name: text(), Value: text()})
		}
		var s2 writev2.TimeSeries
		for _, l := range s1.Labels {
			s2.LabelsRefs = append(s2.LabelsRefs, table.Symbolize(l.Name), table.Symbolize(l.Value))
		}
		for range r.IntN(3) {
			t, v := when(), number()
			s1.Samples = append(s1.Samples, prompb.Sample{Timestamp: t, Value: v})
			s2.Samples = append(s2.Samples, writev2.Sample{Timestamp: t, Value: v, StartTimestamp: when()})
		}
		if t := when(); r.IntN(3) == 0 {
			h := &histogram.Histogram{Schema: r.Int32N(8), Count: 5, Sum: r.Float64(), PositiveSpans: []histogram.Span{{Offset: -2, Length: 2}}, PositiveBuckets: []int64{3, -1}}
			s1.Histograms = append(s1.Histograms, prompb.FromIntHistogram(t, h), prompb.FromFloatHistogram(t+1, h.ToFloat(nil)))
			s2.Histograms = append(s2.Histograms, writev2.FromIntHistogram(0, t, h), writev2.FromFloatHistogram(0, t+1, h.ToFloat(nil)))
		}
		if t, v, id := when(), number(), text(); r.IntN(3) == 0 {
			s1.Exemplars = append(s1.Exemplars, prompb.Exemplar{Timestamp: t, Value: v, Labels: []prompb.Label{{Name: "trace", Value: id}}})
			s2.Exemplars = append(s2.Exemplars, writev2.Exemplar{Timestamp: t, Value: v, LabelsRefs: []uint32{table.Symbolize("trace"), table.Symbolize(id)}})
		}
		if kind, help, unit := r.Int32N(9), text(), text(); r.IntN(2) == 0 {
			v1.Metadata = append(v1.Metadata, prompb.MetricMetadata{MetricFamilyName: name, Type: prompb.MetricMetadata_MetricType(kind), Help: help, Unit: unit})
			s2.Metadata = writev2.Metadata{Type: writev2.Metadata_MetricType(kind), HelpRef: table.Symbolize(help), UnitRef: table.Symbolize(unit)}
		}
		v1.Timeseries, v2.Timeseries = append(v1.Timeseries, s1), append(v2.Timeseries, s2)
	}
	v2.Symbols = table.Symbols()
	return v1, v2
}

// respell writes a message as another encoder might: with fields interleaved,
// unknown ones among them, lengths padded and references not packed. nested are
// the fields to descend into, level by level.
func respell(r *rand.Rand, message []byte, nested ...protowire.Number) []byte {
	byNumber := make([][][]byte, 20)
	for len(message) > 0 {
		number, kind, size := protowire.ConsumeField(message)
		field := message[:size]
		message = message[size:]
		if kind == protowire.BytesType {
			body, _ := protowire.ConsumeBytes(field[1:])
			switch {
			case len(nested) > 0 && number == nested[0]:
				field = protowire.AppendBytes([]byte{field[0]}, respell(r, body, nested[1:]...))
			case len(nested) == 2 && nested[1] == 0 && number == 1 && r.IntN(2) == 0:
				for field = nil; len(body) > 0; {
					_, n := protowire.ConsumeVarint(body)
					field, body = append(append(field, v2Ref), body[:n]...), body[n:]
				}
			case len(body) < 0x80 && r.IntN(8) == 0:
				field = append([]byte{field[0], 0x80 | byte(len(body)), 0}, body...)
			}
		}
		byNumber[number] = append(byNumber[number], field)
	}
	byNumber[19] = pick(r, nil, nil, [][]byte{{0x98, 1, 7}}, [][]byte{{0x9a, 1, 1, 0}, {0x9d, 1, 1, 2, 3, 4}})
	var out []byte
	for {
		if byNumber = slices.DeleteFunc(byNumber, func(fields [][]byte) bool { return len(fields) == 0 }); len(byNumber) == 0 {
			return out
		}
		i := r.IntN(len(byNumber))
		out, byNumber[i] = append(out, byNumber[i][0]...), byNumber[i][1:]
	}
}

type version struct {
	decode func(*Decoder, []byte, Sink, Reserve) error
	oracle func(testing.TB, []byte) (*content, error)
}

var version1, version2 = version{(*Decoder).V1, generatedV1}, version{(*Decoder).V2, generatedV2}

func TestAgreesWithGeneratedCode(t *testing.T) {
	var d Decoder
	check := func(v version, message []byte) {
		want, err := v.oracle(t, message)
		require.NoError(t, err)
		var got content
		require.NoError(t, v.decode(&d, message, &got, unlimited))
		require.Equal(t, want.lines(t), got.lines(t))
		require.Equal(t, want.metadata, got.metadata)
	}
	for seed := range uint64(300) {
		r := rand.New(rand.NewPCG(seed, 0))
		v1, v2 := randomRequests(r)
		check(version1, marshal(t, v1))
		check(version2, marshal(t, v2))
		check(version1, respell(r, marshal(t, v1), 1, 2))
		check(version2, respell(r, marshal(t, v2), 5, 2, 0))
	}
}

// fuzz holds the decoder to the oracle's samples wherever both accept a message.
// The generated code is the laxer about tags and varints that overflow.
func fuzz(f *testing.F, v version, seed func(*prompb.WriteRequest, *writev2.Request) proto.Message) {
	for i := range uint64(8) {
		f.Add(marshal(f, seed(randomRequests(rand.New(rand.NewPCG(i, 1))))))
	}
	f.Fuzz(func(t *testing.T, message []byte) {
		var got content
		if err := v.decode(new(Decoder), message, &got, unlimited); err != nil {
			require.ErrorIs(t, err, ErrMalformed)
			return
		}
		if got.refused != nil {
			return
		}
		if want, err := v.oracle(t, message); err == nil {
			require.Len(t, got.series, len(want.series))
			for i, s := range want.series {
				s.wire = got.series[i].wire
				require.Equal(t, s, got.series[i])
			}
		}
	})
}

func FuzzV1(f *testing.F) {
	fuzz(f, version1, func(v1 *prompb.WriteRequest, _ *writev2.Request) proto.Message { return v1 })
}

func FuzzV2(f *testing.F) {
	fuzz(f, version2, func(_ *prompb.WriteRequest, v2 *writev2.Request) proto.Message { return v2 })
}

func TestTruncatedMessagesAreMalformed(t *testing.T) {
	v1, v2 := scrape(t, 1)
	for size := 1; size < len(v1); size++ {
		require.ErrorIs(t, new(Decoder).V1(v1[:size], &content{}, unlimited), ErrMalformed, size)
	}
	require.ErrorIs(t, new(Decoder).V2(v2[:len(v2)-1], &content{}, unlimited), ErrMalformed)
	require.ErrorContains(t, new(Decoder).V1(v2, &content{}, unlimited), "is of remote write 2.0")
	require.ErrorContains(t, new(Decoder).V2(v1, &content{}, unlimited), "is of remote write 1.0")
}

func TestBadReferencesCostOnlyTheirSeries(t *testing.T) {
	good := writev2.TimeSeries{LabelsRefs: []uint32{1, 2}, Samples: []writev2.Sample{{Value: 1}}}
	for want, bad := range map[string]writev2.TimeSeries{
		`series 1 of the request ("up"): 3 label references do not make pairs`: {LabelsRefs: []uint32{1, 2, 1}},
		`reference 9 is outside the table of 4 symbols`:                        {LabelsRefs: []uint32{1, 9}},
		`series {__name__="up"}: metadata: reference 4 is outside`:             {LabelsRefs: []uint32{1, 2}, Metadata: writev2.Metadata{HelpRef: 4}},
		`series {__name__="up"}: exemplar: reference 7 is outside`:             {LabelsRefs: []uint32{1, 2}, Exemplars: []writev2.Exemplar{{LabelsRefs: []uint32{7, 1}}}},
		`the labels are over the limit of 1048576 bytes`:                       {LabelsRefs: slices.Repeat([]uint32{3}, 2000)},
	} {
		var got content
		request := &writev2.Request{Symbols: []string{"", "__name__", "up", strings.Repeat("x", 1000)}, Timeseries: []writev2.TimeSeries{bad, good}}
		err := new(Decoder).V2(marshal(t, request), &got, unlimited)
		require.NoError(t, err)
		require.ErrorContains(t, got.refused, want)
		require.Len(t, got.last().samples, 1)
	}
}

func TestMetadataGoesToTheFamily(t *testing.T) {
	request := &writev2.Request{Symbols: []string{"", "__name__", "wait_bucket", "wait_sum", "thread_count"}}
	for ref, kind := range map[uint32]writev2.Metadata_MetricType{2: 3, 3: 3, 4: 2} {
		request.Timeseries = append(request.Timeseries, writev2.TimeSeries{LabelsRefs: []uint32{1, ref}, Metadata: writev2.Metadata{Type: kind}})
	}
	var got content
	require.NoError(t, new(Decoder).V2(marshal(t, request), &got, unlimited))
	require.Equal(t, map[store.Metadata]bool{{Metric: "wait", Type: "histogram"}: true, {Metric: "thread_count", Type: "gauge"}: true}, got.metadata)
}

// scrape returns requests as a Prometheus sends them: one sample for each series.
func scrape(t testing.TB, series int) (v1, v2 []byte) {
	r1, r2, table := &prompb.WriteRequest{}, &writev2.Request{}, writev2.NewSymbolTable()
	for i := range series {
		ls := labels.FromStrings("__name__", fmt.Sprint("node_network_receive_bytes_total_", i/10), "device", fmt.Sprint("eth", i%10),
			"instance", "10.1.2.3:9100", "job", "node", "region", "eu-west-1")
		r1.Timeseries = append(r1.Timeseries, prompb.TimeSeries{Labels: prompb.FromLabels(ls, nil), Samples: []prompb.Sample{{Timestamp: 1700000000000, Value: 1.5}}})
		r2.Timeseries = append(r2.Timeseries, writev2.TimeSeries{
			LabelsRefs: table.SymbolizeLabels(ls, nil), Samples: []writev2.Sample{{Timestamp: 1700000000000, Value: 1.5}},
			Metadata: writev2.Metadata{Type: writev2.Metadata_METRIC_TYPE_COUNTER, HelpRef: table.Symbolize("Bytes received.")},
		})
	}
	r2.Symbols = table.Symbols()
	return marshal(t, r1), marshal(t, r2)
}

func TestSamplesDecodeWithoutAllocating(t *testing.T) {
	v1, v2 := scrape(t, 2000)
	var (
		d     Decoder
		batch store.Batch
	)
	require.Zero(t, testing.AllocsPerRun(20, func() {
		batch.Reset()
		require.NoError(t, d.V1(v1, &batch, unlimited))
		batch.Reset()
		require.NoError(t, d.V2(v2, &batch, unlimited))
	}))
}

func BenchmarkDecode(b *testing.B) {
	const series = 2000
	v1, v2 := scrape(b, series)
	var (
		d     Decoder
		batch store.Batch
	)
	run := func(name string, decode func() error) {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				batch.Reset()
				require.NoError(b, decode())
			}
			b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*series), "ns/sample")
		})
	}
	run("1.0", func() error { return d.V1(v1, &batch, unlimited) })
	run("1.0-generated", func() error { return new(prompb.WriteRequest).Unmarshal(v1) })
	run("2.0", func() error { return d.V2(v2, &batch, unlimited) })
	run("2.0-generated", func() error { return new(writev2.Request).Unmarshal(v2) })
}

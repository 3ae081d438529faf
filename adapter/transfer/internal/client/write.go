package client

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net/http"
	"regexp"
	"strconv"
	"strings"

	"github.com/golang/snappy"
	"github.com/prometheus/prometheus/model/exemplar"
	"github.com/prometheus/prometheus/model/labels"
	writev2 "github.com/prometheus/prometheus/prompb/io/prometheus/write/v2"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/redband-tsdb/redband/adapter/transfer/internal/feed"
)

// A redband lists the first few causes of a refusal.
var (
	causeSeparator = regexp.MustCompile(`; |\n`)
	causesLeftOut  = regexp.MustCompile(`; and \d+ more$`)
)

// Counts are numbers of each thing that remote write carries.
type Counts struct {
	Samples    int64 `json:"samples"`
	Histograms int64 `json:"histograms"`
	Exemplars  int64 `json:"exemplars"`
}

// Add adds d to c.
func (c *Counts) Add(d Counts) {
	c.Samples += d.Samples
	c.Histograms += d.Histograms
	c.Exemplars += d.Exemplars
}

// Outcome is what became of the things in a write.
type Outcome struct {
	Stored, Refused Counts
	Causes          []string // What the server said about the refusals.
	Relabelled      Counts   // Dropped by the server's rules.
}

// Entry is the part of one series that is in a write.
type Entry struct {
	feed.Series
	Points    []feed.Point
	Exemplars []exemplar.Exemplar
}

// Count counts what the entries hold.
func Count(entries []Entry) (c Counts) {
	for _, e := range entries {
		for _, p := range e.Points {
			if p.IsHistogram() {
				c.Histograms++
			} else {
				c.Samples++
			}
		}
		c.Exemplars += int64(len(e.Exemplars))
	}
	return c
}

// Write sends the entries by remote write 2.0, in several requests if they are too much for one.
func (c *Client) Write(ctx context.Context, entries []Entry) (Outcome, error) {
	sent := Count(entries)
	body, err := encodeWrite(entries)
	if err != nil {
		return Outcome{}, err
	}
	resp, err := c.do(ctx, http.MethodPost, c.route("/api/v1/write"), http.Header{
		"Content-Type":                      {"application/x-protobuf;proto=io.prometheus.write.v2.Request"},
		"Content-Encoding":                  {"snappy"},
		"X-Prometheus-Remote-Write-Version": {"2.0.0"},
	}, snappy.Encode(nil, body))
	if err == nil {
		defer resp.Body.Close()
		if outcome, ok := readOutcome(resp.Header, sent); ok {
			return outcome, nil
		}
		return Outcome{}, fmt.Errorf("%s did not say what it stored, as remote write 2.0 requires: is it a redband?", c)
	}
	status, ok := errors.AsType[*StatusError](err)
	switch {
	case !ok:
	case status.Code == http.StatusBadRequest:
		if outcome, ok := readOutcome(status.header, sent); ok {
			outcome.Causes = causeSeparator.Split(strings.TrimSpace(causesLeftOut.ReplaceAllString(status.Message, "")), -1)
			return outcome, nil
		}
	case status.Code == http.StatusRequestEntityTooLarge:
		if first, second := halve(entries); second != nil {
			return c.writeHalves(ctx, first, second)
		}
		return Outcome{Refused: sent, Causes: []string{status.Message}}, nil
	}
	return Outcome{}, err
}

func (c *Client) writeHalves(ctx context.Context, halves ...[]Entry) (total Outcome, err error) {
	for _, half := range halves {
		outcome, err := c.Write(ctx, half)
		if err != nil {
			return total, err
		}
		total.Stored.Add(outcome.Stored)
		total.Refused.Add(outcome.Refused)
		total.Causes = append(total.Causes, outcome.Causes...)
		total.Relabelled.Add(outcome.Relabelled)
	}
	return total, nil
}

// halve cuts a write in two. second is nil if it holds only one thing.
func halve(entries []Entry) (first, second []Entry) {
	if len(entries) != 1 {
		if len(entries) == 0 {
			return nil, nil
		}
		return entries[:len(entries)/2], entries[len(entries)/2:]
	}
	e := entries[0]
	if len(e.Points)+len(e.Exemplars) <= 1 {
		return entries, nil
	}
	points, exemplars := (len(e.Points)+1)/2, len(e.Exemplars)/2
	return []Entry{{e.Series, e.Points[:points], e.Exemplars[:exemplars]}}, []Entry{{e.Series, e.Points[points:], e.Exemplars[exemplars:]}}
}

func readOutcome(header http.Header, sent Counts) (o Outcome, ok bool) {
	written := func(kind string) int64 {
		n, err := strconv.ParseInt(header.Get("X-Prometheus-Remote-Write-"+kind+"-Written"), 10, 64)
		ok = ok || err == nil
		return n
	}
	o.Stored = Counts{written("Samples"), written("Histograms"), written("Exemplars")}
	o.Refused = Counts{sent.Samples - o.Stored.Samples, sent.Histograms - o.Stored.Histograms, sent.Exemplars - o.Stored.Exemplars}
	d := &o.Relabelled
	_, _ = fmt.Sscan(header.Get("X-Redband-Relabelled"), &d.Samples, &d.Histograms, &d.Exemplars) // It is absent if there are none.
	o.Stored.Add(Counts{-d.Samples, -d.Histograms, -d.Exemplars})
	return o, ok
}

// Numbers of fields in remote write 2.0.
const (
	requestSymbols, requestSeries = 4, 5

	seriesLabels, seriesSamples, seriesHistograms, seriesExemplars, seriesMetadata = 1, 2, 3, 4, 5

	sampleValue, sampleTime = 1, 2
)

func appendMessage(dst []byte, field protowire.Number, message []byte) []byte {
	return protowire.AppendBytes(protowire.AppendTag(dst, field, protowire.BytesType), message)
}

// encodeWrite does without the generated code where that would turn -0 into 0.
func encodeWrite(entries []Entry) (body []byte, err error) {
	var (
		symbols         = writev2.NewSymbolTable()
		all, one, field []byte
	)
	for _, e := range entries {
		field = field[:0]
		e.Labels.Range(func(l labels.Label) {
			field = protowire.AppendVarint(field, uint64(symbols.Symbolize(l.Name)))
			field = protowire.AppendVarint(field, uint64(symbols.Symbolize(l.Value)))
		})
		one = appendMessage(one[:0], seriesLabels, field)
		for _, p := range e.Points {
			if p.IsHistogram() {
				message, err := feed.MarshalHistogram(p)
				if err != nil {
					return nil, err
				}
				one = appendMessage(one, seriesHistograms, message)
				continue
			}
			field = protowire.AppendFixed64(protowire.AppendTag(field[:0], sampleValue, protowire.Fixed64Type), math.Float64bits(p.V))
			field = protowire.AppendVarint(protowire.AppendTag(field, sampleTime, protowire.VarintType), uint64(p.T))
			one = appendMessage(one, seriesSamples, field)
		}
		if one, err = appendAnnotations(one, e, &symbols); err != nil {
			return nil, err
		}
		all = appendMessage(all, requestSeries, one)
	}
	for _, symbol := range symbols.Symbols() {
		body = protowire.AppendString(protowire.AppendTag(body, requestSymbols, protowire.BytesType), symbol)
	}
	return append(body, all...), nil
}

// appendAnnotations appends an entry's exemplars and metadata to its TimeSeries message.
func appendAnnotations(dst []byte, e Entry, symbols *writev2.SymbolsTable) ([]byte, error) {
	for _, ex := range e.Exemplars {
		message, err := (&writev2.Exemplar{LabelsRefs: symbols.SymbolizeLabels(ex.Labels, nil), Value: ex.Value, Timestamp: ex.Ts}).Marshal()
		if err != nil {
			return nil, err
		}
		dst = appendMessage(dst, seriesExemplars, message)
	}
	if e.Metadata.IsEmpty() {
		return dst, nil
	}
	message, err := (&writev2.Metadata{
		Type: writev2.FromMetadataType(e.Metadata.Type), HelpRef: symbols.Symbolize(e.Metadata.Help), UnitRef: symbols.Symbolize(e.Metadata.Unit),
	}).Marshal()
	return appendMessage(dst, seriesMetadata, message), err
}

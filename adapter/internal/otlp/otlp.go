// Package otlp turns an OTLP metrics request into series, with Prometheus's own
// translation. It knows nothing of HTTP or compression, and leaves it to the
// store to judge labels and times.
package otlp

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/prometheus/prometheus/config"
	"github.com/prometheus/prometheus/model/histogram"
	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/model/value"
	"github.com/prometheus/prometheus/storage"
	translator "github.com/prometheus/prometheus/storage/remote/otlptranslator/prometheusremotewrite"
	"go.opentelemetry.io/collector/pdata/pmetric"
	"go.opentelemetry.io/collector/pdata/pmetric/pmetricotlp"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store"
)

// Encoding is the media type of a request and of its answer.
type Encoding string

// The encodings of OTLP over HTTP.
const (
	Protobuf Encoding = "application/x-protobuf"
	JSON     Encoding = "application/json"
)

// Success returns the body of the answer to a request that was stored.
func (e Encoding) Success() []byte {
	if e == JSON {
		return []byte("{}")
	}
	return nil
}

// Failure returns the body of any other answer: a google.rpc.Status with only a message.
func (e Encoding) Failure(message string) []byte {
	if e == JSON {
		body, _ := json.Marshal(map[string]string{"message": message}) // Strings cannot fail.
		return body
	}
	return protowire.AppendString(protowire.AppendTag(nil, 2, protowire.BytesType), strings.ToValidUTF8(message, "\ufffd"))
}

// Options say how a request is translated.
type Options struct {
	// Config is nil for Prometheus's defaults.
	Config *config.OTLPConfig
	// Lookback is that of queries, which must always find a sample of target_info.
	Lookback time.Duration
}

// ErrMalformed is wrapped by the error for a request of which no part can be trusted.
var ErrMalformed = errors.New("the body is not a valid OTLP metrics request")

// Decode adds a request to batch, and asks reserve for memory as it unfolds. An
// error from reserve is returned as it is.
func Decode(ctx context.Context, body []byte, encoding Encoding, opts Options, batch *store.Batch, reserve func(bytes int64) error) error {
	request := pmetricotlp.NewExportRequest()
	measure, unmarshal := measureProtobuf, request.UnmarshalProto
	if encoding == JSON {
		measure, unmarshal = measureJSON, request.UnmarshalJSON
	}
	size, err := measure(body)
	if err == nil {
		if err := reserve(size); err != nil {
			return err
		}
		err = unmarshal(body)
	}
	if err != nil {
		return fmt.Errorf("%w: %.300s", ErrMalformed, err.Error())
	}
	removeDeltas(request.Metrics(), batch)

	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	converter := translator.NewPrometheusConverter(&appender{batch: batch, reserve: reserve, cancel: cancel})
	_, failed := converter.FromMetrics(ctx, request.Metrics(), opts.settings())
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	refuseEach(failed, batch)
	return nil
}

func (o Options) settings() translator.Settings {
	c := config.DefaultOTLPConfig
	if o.Config != nil {
		c = *o.Config
	}
	return translator.Settings{
		AddMetricSuffixes:                    c.TranslationStrategy.ShouldAddSuffixes(),
		AllowUTF8:                            !c.TranslationStrategy.ShouldEscape(),
		PromoteResourceAttributes:            translator.NewPromoteResourceAttributes(c),
		KeepIdentifyingResourceAttributes:    c.KeepIdentifyingResourceAttributes,
		ConvertHistogramsToNHCB:              c.ConvertHistogramsToNHCB,
		PromoteScopeMetadata:                 c.PromoteScopeMetadata,
		LabelNameUnderscoreSanitization:      c.LabelNameUnderscoreSanitization,
		LabelNamePreserveMultipleUnderscores: c.LabelNamePreserveMultipleUnderscores,
		LookbackDelta:                        o.Lookback,
	}
}

// refuseEach takes apart the translator's errors, which are joined one inside the other: printing
// them together would take time by the square of their number. None says how many points it has
// cost, so each counts as one.
func refuseEach(err error, batch *store.Batch) {
	for stack := []error{err}; len(stack) > 0; {
		err, stack = stack[len(stack)-1], stack[:len(stack)-1]
		if joined, ok := err.(interface{ Unwrap() []error }); ok {
			for _, part := range slices.Backward(joined.Unwrap()) {
				stack = append(stack, part)
			}
		} else if err != nil {
			batch.Refuse(store.Unsupported, 1, fmt.Errorf("%.300s", err.Error()))
		}
	}
}

// removeDeltas takes out and refuses the metrics with delta temporality.
func removeDeltas(all pmetric.Metrics, batch *store.Batch) {
	for _, resource := range all.ResourceMetrics().All() {
		for _, scope := range resource.ScopeMetrics().All() {
			scope.Metrics().RemoveIf(func(m pmetric.Metric) bool {
				kind, points := temporality(m)
				if kind != pmetric.AggregationTemporalityDelta {
					return false
				}
				batch.Refuse(store.Unsupported, points, fmt.Errorf("metric %.200q has delta temporality, and only cumulative is stored: set "+
					"OTEL_EXPORTER_OTLP_METRICS_TEMPORALITY_PREFERENCE=cumulative in the SDK, "+
					"or add the deltatocumulative processor to the Collector", m.Name()))
				return true
			})
		}
	}
}

func temporality(m pmetric.Metric) (_ pmetric.AggregationTemporality, points int) {
	switch m.Type() {
	case pmetric.MetricTypeSum:
		return m.Sum().AggregationTemporality(), m.Sum().DataPoints().Len()
	case pmetric.MetricTypeHistogram:
		return m.Histogram().AggregationTemporality(), m.Histogram().DataPoints().Len()
	case pmetric.MetricTypeExponentialHistogram:
		return m.ExponentialHistogram().AggregationTemporality(), m.ExponentialHistogram().DataPoints().Len()
	}
	return pmetric.AggregationTemporalityUnspecified, 0
}

// appender is where the translator puts its series.
type appender struct {
	batch   *store.Batch
	reserve func(int64) error
	cancel  context.CancelCauseFunc // Stops the translator, which goes on after an error.
}

func (a *appender) Append(_ storage.SeriesRef, ls labels.Labels, _, t int64, v float64,
	h *histogram.Histogram, fh *histogram.FloatHistogram, opts storage.AOptions,
) (storage.SeriesRef, error) {
	if err := a.reserve(int64(ls.ByteSize()) + messageCost*int64(1+len(opts.Exemplars))); err != nil {
		a.cancel(err)
		return 0, err
	}
	a.batch.SeriesLabels(ls)
	switch {
	case h == nil && fh == nil:
		a.batch.Sample(t, v)
	case h != nil && value.IsStaleNaN(h.Sum):
		a.batch.Sample(t, math.Float64frombits(value.StaleNaN))
	default:
		a.batch.Histogram(rollup.Histogram{T: t, Int: h, Float: fh})
	}
	for _, e := range opts.Exemplars {
		if e.Ts == 0 {
			e.Ts, e.HasTs = t, true
		}
		a.batch.Exemplar(e)
	}
	m := opts.Metadata
	a.batch.Metadata(store.Metadata{Metric: opts.MetricFamilyName, Type: string(m.Type), Help: m.Help, Unit: m.Unit})
	return 0, nil
}

// The translator neither commits nor rolls back.
func (*appender) Commit() error   { return nil }
func (*appender) Rollback() error { return nil }

package client

import (
	"bufio"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/golang/snappy"
	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/prompb"
	"github.com/prometheus/prometheus/tsdb/chunkenc"

	"github.com/redband-tsdb/redband/adapter/transfer/internal/feed"
)

// maxMessageBytes bounds a frame, or a whole answer that is not streamed.
const maxMessageBytes = 64 << 20

// rolledUpHeader is how a redband tells the first and last time that it read from a band. A stream has it as a trailer.
const rolledUpHeader = "X-Redband-Rolled-Up"

var (
	castagnoli    = crc32.MakeTable(crc32.Castagnoli)
	errTooMuch    = fmt.Errorf("the answer is over %d MiB", maxMessageBytes>>20)
	errNotAStream = errors.New("the stream of chunks is damaged or cut short")

	matchTypes = map[labels.MatchType]prompb.LabelMatcher_Type{
		labels.MatchEqual: prompb.LabelMatcher_EQ, labels.MatchNotEqual: prompb.LabelMatcher_NEQ,
		labels.MatchRegexp: prompb.LabelMatcher_RE, labels.MatchNotRegexp: prompb.LabelMatcher_NRE,
	}
)

// page is one request for a stretch of time, and what has come of it.
type page struct {
	start, end int64 // Inclusive.
	selectors  [][]*labels.Matcher
	visit      func(*feed.Series, feed.Point) error

	points   int64
	rolledUp *Span
	damaged  []string // The values of damagedHeader.
	builder  labels.ScratchBuilder
}

// Span is a stretch of time, inclusive and in Unix milliseconds.
type Span struct{ Start, End int64 }

// read asks for a page by remote read. It sends no hints, which gets the finest data there is.
func (c *Client) read(ctx context.Context, endpoint *url.URL, p *page) error {
	req := prompb.ReadRequest{AcceptedResponseTypes: []prompb.ReadRequest_ResponseType{prompb.ReadRequest_STREAMED_XOR_CHUNKS, prompb.ReadRequest_SAMPLES}}
	for _, selector := range p.selectors {
		// Some servers leave out a sample that lies exactly on an end.
		q := &prompb.Query{StartTimestampMs: p.start - 1, EndTimestampMs: p.end + 1}
		for _, m := range selector {
			q.Matchers = append(q.Matchers, &prompb.LabelMatcher{Type: matchTypes[m.Type], Name: m.Name, Value: m.Value})
		}
		req.Queries = append(req.Queries, q)
	}
	body, err := req.Marshal()
	if err != nil {
		return err
	}
	resp, err := c.do(ctx, http.MethodPost, endpoint, http.Header{
		"Content-Type":                     {"application/x-protobuf"},
		"Content-Encoding":                 {"snappy"},
		"Accept-Encoding":                  {"snappy"},
		"X-Prometheus-Remote-Read-Version": {"0.1.0"},
	}, snappy.Encode(nil, body))
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if strings.HasPrefix(resp.Header.Get("Content-Type"), "application/x-streamed-protobuf") {
		err = p.readFrames(bufio.NewReader(resp.Body))
	} else {
		err = p.readSamples(resp.Body)
	}
	p.damaged = slices.Concat(resp.Header.Values(damagedHeader), resp.Trailer.Values(damagedHeader))
	var span Span
	if _, scanErr := fmt.Sscan(cmp.Or(resp.Trailer.Get(rolledUpHeader), resp.Header.Get(rolledUpHeader)), &span.Start, &span.End); scanErr == nil && span.Start <= p.end && span.End >= p.start {
		p.rolledUp = &Span{max(span.Start, p.start), min(span.End, p.end)}
	}
	return err
}

// series returns nil if the series is also in the answer to an earlier query.
func (p *page) series(query int, ls labels.Labels) *feed.Series {
	if earlier := p.selectors[:min(max(query, 0), len(p.selectors))]; len(earlier) > 0 && (feed.Filter{Selectors: earlier}).Matches(ls) {
		return nil
	}
	return &feed.Series{Labels: ls}
}

func (p *page) add(series *feed.Series, point feed.Point) error {
	if series == nil || point.T < p.start || point.T > p.end {
		return nil
	}
	p.points++
	return p.visit(series, point)
}

// readFrames reads a stream in which each frame is
//
//	length of message (uvarint) | CRC-32C of message (4) | message
func (p *page) readFrames(r *bufio.Reader) error {
	var frame []byte
	for {
		length, err := binary.ReadUvarint(r)
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err == nil && length > maxMessageBytes {
			err = errTooMuch
		}
		if err == nil {
			frame = slices.Grow(frame[:0], crc32.Size+int(length))[:crc32.Size+length]
			_, err = io.ReadFull(r, frame)
		}
		if err != nil {
			return fmt.Errorf("%w: %w", errNotAStream, err)
		}
		var message prompb.ChunkedReadResponse
		if crc32.Checksum(frame[crc32.Size:], castagnoli) != binary.BigEndian.Uint32(frame) || message.Unmarshal(frame[crc32.Size:]) != nil {
			// Prometheus puts the text of an error where the next frame belongs.
			return fmt.Errorf("%w: %.200q", errNotAStream, frame)
		}
		for _, s := range message.ChunkedSeries {
			series := p.series(int(message.QueryIndex), s.ToLabels(&p.builder, nil))
			for _, chunk := range s.Chunks {
				if err := feed.ReadChunk(chunkenc.Encoding(chunk.Type), chunk.Data, p.start, p.end, func(point feed.Point) error {
					return p.add(series, point)
				}); err != nil {
					return err
				}
			}
		}
	}
}

func (p *page) readSamples(r io.Reader) error {
	compressed, err := io.ReadAll(io.LimitReader(r, maxMessageBytes+1))
	if err != nil {
		return err
	}
	if size, err := snappy.DecodedLen(compressed); err == nil && max(size, len(compressed)) > maxMessageBytes {
		return errTooMuch
	}
	var message prompb.ReadResponse
	body, err := snappy.Decode(nil, compressed)
	if err == nil {
		err = message.Unmarshal(body)
	}
	if err != nil {
		return fmt.Errorf("the answer begins %.40q and is not remote read, whose URL usually ends in /api/v1/read; "+
			"pipe in a page of text with: curl URL | redband import -", compressed)
	}
	for query, result := range message.Results {
		for _, s := range result.Timeseries {
			series := p.series(query, s.ToLabels(&p.builder, nil))
			for _, sample := range s.Samples {
				if err := p.add(series, feed.Point{T: sample.Timestamp, V: sample.Value}); err != nil {
					return err
				}
			}
			for _, h := range s.Histograms {
				if err := p.add(series, feed.HistogramPoint(h)); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

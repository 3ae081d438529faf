package rollup

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/prometheus/common/model"
)

// Raw is the interval of the band that keeps every sample.
const Raw int64 = 0

// Band is one resolution at which data is kept, and for how long.
type Band struct {
	Interval  int64 // Width of a bucket, or Raw.
	Retention int64
}

// String returns the band as ParseBands reads it, such as "1m:30d".
func (b Band) String() string {
	return BandName(b.Interval) + ":" + formatDuration(b.Retention)
}

// BandName returns "raw" or an interval such as "1m".
func BandName(interval int64) string {
	if interval == Raw {
		return "raw"
	}
	return formatDuration(interval)
}

func formatDuration(ms int64) string {
	// Prometheus would print seven days as "1w", which is not what users wrote.
	if day := (24 * time.Hour).Milliseconds(); ms > 0 && ms%day == 0 {
		return fmt.Sprintf("%dd", ms/day)
	}
	return model.Duration(time.Duration(ms) * time.Millisecond).String()
}

// Bands is a ladder of bands: raw first, then ever coarser and longer-lived.
type Bands []Band

// ParseBands reads and validates a list such as "raw:7d,1m:30d,1h:400d".
func ParseBands(s string) (Bands, error) {
	var bands Bands
	for item := range strings.SplitSeq(s, ",") {
		item = strings.TrimSpace(item)
		interval, retention, ok := strings.Cut(item, ":")
		if !ok {
			return nil, fmt.Errorf("band %q is not interval:retention, such as raw:7d or 1m:30d", item)
		}
		var (
			b   Band
			err error
		)
		if interval = strings.TrimSpace(interval); interval != "raw" {
			if b.Interval, err = parsePositive(interval); err != nil {
				return nil, fmt.Errorf("interval of band %q: %w", item, err)
			}
		}
		if b.Retention, err = parsePositive(strings.TrimSpace(retention)); err != nil {
			return nil, fmt.Errorf("retention of band %q: %w", item, err)
		}
		bands = append(bands, b)
	}
	if err := bands.Validate(); err != nil {
		return nil, err
	}
	return bands, nil
}

func parsePositive(s string) (int64, error) {
	d, err := model.ParseDuration(s)
	if err != nil {
		return 0, err
	}
	if d <= 0 {
		return 0, fmt.Errorf("%q is not above zero", s)
	}
	return time.Duration(d).Milliseconds(), nil
}

// Validate reports the first reason why the bands cannot be used together.
func (bs Bands) Validate() error {
	if len(bs) == 0 {
		return errors.New("no bands: give at least a raw band, such as raw:7d")
	}
	if bs[0].Interval != Raw {
		return fmt.Errorf("the first band must be raw, not %s: bands are listed in ascending order", bs[0])
	}
	for i, b := range bs {
		if b.Retention <= 0 || b.Retention < b.Interval {
			return fmt.Errorf("band %s is kept for less than one of its buckets", b)
		}
		if i == 0 {
			continue
		}
		switch prev := bs[i-1]; {
		case b.Interval <= prev.Interval:
			return fmt.Errorf("bands are not in ascending order: %s follows %s", BandName(b.Interval), BandName(prev.Interval))
		case !Tiles(prev.Interval, b.Interval):
			return fmt.Errorf("band %s is not a multiple of the band before it, %s", BandName(b.Interval), BandName(prev.Interval))
		case b.Retention < prev.Retention:
			return fmt.Errorf("band %s has a shorter retention than the finer band before it, %s", b, prev)
		}
	}
	return nil
}

// String returns the bands as ParseBands reads them.
func (bs Bands) String() string {
	items := make([]string, len(bs))
	for i, b := range bs {
		items[i] = b.String()
	}
	return strings.Join(items, ",")
}

// Tiles reports whether buckets of the fine interval fit those of the coarse
// one exactly. Raw tiles everything, and only Raw tiles Raw.
func Tiles(fine, coarse int64) bool {
	return fine == Raw || coarse != Raw && coarse%fine == 0
}

// AlignDown returns the start of the bucket that holds t. For Raw that is t.
func AlignDown(t, interval int64) int64 {
	if interval == Raw {
		return t
	}
	r := t % interval
	if r < 0 {
		r += interval
	}
	return t - r
}

// AlignUp returns the first bucket boundary at or after t. For Raw that is t.
func AlignUp(t, interval int64) int64 {
	if down := AlignDown(t, interval); down != t {
		return down + interval
	}
	return t
}

package objstore

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	mathrand "math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/redband-tsdb/redband/store/internal/fault"
)

// Where a store cannot refuse to overwrite, creators agree on an object's data by
// single-decree Paxos, and then all put the same. The store must only show a finished
// put to the next get and the next list. Nobody waits for another, so a creator that
// crashes or stalls blocks nothing.
//
//	<name>.ballot-<round>-<random>           empty: lower ballots must give up
//	<name>.ballot-<round>-<random>-accepted  the data that this ballot proposes
//
// Ballots are ordered as their names are. Each creator puts before it lists. So of two,
// the lower sees the higher and gives up, or the higher sees what the lower accepted
// and proposes that. Ballots are deleted only once the object exists, so a creator that
// has missed one for that reason finds the object before it would put it.

const (
	ballotMark   = ".ballot-"
	acceptedMark = "-accepted"
	roundDigits  = 6

	maxBallots                           = 30
	firstBallotPause, longestBallotPause = 100 * time.Millisecond, 5 * time.Second
)

var errOutvoted = errors.New("other replicas keep trying to create it, or the store does not list an object as soon as it is written")

// BallotOf returns the object that a name is a ballot for, if it is one. A ballot may
// be deleted once that object exists, or is of no more use.
func BallotOf(name string) (object string, ok bool) {
	object, _, ok = strings.Cut(name, ballotMark)
	return object, ok
}

func isBallot(o Object) bool { return strings.Contains(o.Name, ballotMark) }

// ballots returns the names of those for an object, lowest first.
func ballots(ctx context.Context, store *s3, name string) (names []string, _ error) {
	objects, err := store.list(ctx, name+ballotMark)
	for _, o := range objects {
		names = append(names, o.Name)
	}
	slices.Sort(names)
	return names, err
}

// removeBallots is for an object that exists.
func removeBallots(ctx context.Context, store *s3, name string) {
	if names, err := ballots(ctx, store, name); err == nil {
		_ = store.delete(ctx, names) // If they stay, they are not listed.
	}
}

// creation is one call of Create.
type creation struct {
	store    *s3
	name     string
	data     []byte
	round    int  // The highest that it has seen.
	proposed bool // Its data is in a ballot, so another creator may put it.
}

func createByBallot(ctx context.Context, store *s3, name string, data []byte) error {
	c := creation{store: store, name: name, data: data}
	for try, pause := 1, firstBallotPause; ; try, pause = try+1, min(2*pause, longestBallotPause) {
		chosen, err := c.vote(ctx)
		outvoted := errors.Is(err, errOutvoted)
		if outvoted && try < maxBallots {
			err = fault.Pause(ctx, mathrand.N(pause))
		}
		if err != nil {
			return err
		}
		stored, err := store.get(ctx, name, 0, int64(len(data))+1)
		if errors.Is(err, ErrNotFound) {
			if outvoted {
				continue
			}
			if stored, err = chosen, store.putChosen(ctx, name, chosen); errors.Is(err, ErrExists) && try < maxBallots {
				continue // To see whose it is.
			}
		}
		if err != nil {
			return err
		}
		if removeBallots(ctx, store, name); c.proposed && bytes.Equal(stored, data) {
			return nil
		}
		return ErrExists
	}
}

// vote returns the data that is chosen, provided that the object does not exist yet.
func (c *creation) vote(ctx context.Context) ([]byte, error) {
	ballot := fmt.Sprintf("%s%s%0*d-%s", c.name, ballotMark, roundDigits, c.round+1, rand.Text())
	seen, err := c.cast(ctx, ballot, "", nil)
	if err != nil {
		return nil, err
	}
	data := c.data
	if seen = slices.DeleteFunc(seen, func(name string) bool { return !strings.HasSuffix(name, acceptedMark) }); len(seen) == 0 {
		c.proposed = true
	} else if data, err = c.store.get(ctx, seen[len(seen)-1], 0, -1); errors.Is(err, ErrNotFound) {
		return nil, errOutvoted
	} else if err != nil {
		return nil, err
	}
	_, err = c.cast(ctx, ballot, acceptedMark, data)
	return data, err
}

// cast puts one of a ballot's two objects, and returns all ballots if that is still the highest.
func (c *creation) cast(ctx context.Context, ballot, suffix string, data []byte) ([]string, error) {
	if err := c.store.put(ctx, ballot+suffix, [][]byte{data}); err != nil {
		return nil, err
	}
	seen, err := ballots(ctx, c.store, c.name)
	if err != nil {
		return nil, err
	}
	// Without its own, the ballots are being removed, or the store's lists lag.
	if !slices.Contains(seen, ballot) || !slices.Contains(seen, ballot+suffix) {
		return nil, errOutvoted
	}
	highest := seen[len(seen)-1]
	digits, _, _ := strings.Cut(strings.TrimPrefix(highest, c.name+ballotMark), "-")
	if c.round, _ = strconv.Atoi(digits); highest != ballot+suffix {
		return nil, errOutvoted
	}
	return seen, nil
}

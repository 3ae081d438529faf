package objstore

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
	"github.com/redband-tsdb/redband/store/internal/fault"
)

// requestsOfACreate is how many an undisturbed Create by ballot sends before it deletes.
const requestsOfACreate = 8

// creator is one replica's way to a bucket.
type creator struct {
	Bucket
	*testenv.S3Proxy
}

func newCreator(t *testing.T, server *testenv.S3Server, conditions testenv.Conditions) creator {
	proxy := server.Proxy(t, conditions)
	return creator{open(t, "s3://"+server.Bucket+"/prefix", S3Options{Endpoint: proxy.URL, Region: server.Region, CredentialsFile: proxy.KeysFile}), proxy}
}

func probedCreator(t *testing.T, server *testenv.S3Server, conditions testenv.Conditions) creator {
	c := newCreator(t, server, conditions)
	conditional, err := Sub(c.Bucket, "any").Conditional(t.Context())
	require.NoError(t, err)
	require.Equal(t, conditions == testenv.Obeys, conditional)
	return c
}

// stall runs a Create up to a request, or to its end. Resume returns its result.
func (c creator) stall(t *testing.T, request int64, name, data string) (resume func() error) {
	var (
		sent                    atomic.Int64
		err                     error
		stalled, resumed, ended = make(chan struct{}), make(chan struct{}), make(chan struct{})
	)
	c.Before(func(*http.Request) bool {
		if sent.Add(1) == request {
			close(stalled)
			select {
			case <-resumed:
			case <-t.Context().Done():
			}
		}
		return true
	})
	go func() {
		defer close(ended)
		err = c.Create(t.Context(), name, []byte(data))
	}()
	select {
	case <-stalled:
	case <-ended:
	}
	return func() error {
		close(resumed)
		<-ended
		return err
	}
}

// requireOneWon takes the results of creators whose data is their index.
func requireOneWon(t *testing.T, b Bucket, name string, results ...error) {
	t.Helper()
	winner := slices.Index(results, nil)
	require.NotEqual(t, -1, winner, "%s: %v", name, results)
	for _, err := range slices.Delete(results, winner, winner+1) {
		require.ErrorIs(t, err, ErrExists, name)
	}
	requireHolds(t, b, name, strconv.Itoa(winner))
}

func requireNoBallots(t *testing.T, b Bucket) {
	t.Helper()
	objects, err := b.ListAll(t.Context(), "")
	require.NoError(t, err)
	for _, o := range objects {
		require.NotContains(t, o.Name, ballotMark)
	}
}

func TestRacingCreators(t *testing.T) {
	t.Parallel()
	server := testenv.S3(t)
	for _, conditions := range []testenv.Conditions{testenv.Obeys, testenv.Ignores, testenv.Rejects} {
		creators := make([]creator, 4)
		for i := range creators {
			creators[i] = probedCreator(t, server, conditions)
		}
		for round := range 5 {
			var group sync.WaitGroup
			name, results := fmt.Sprint(conditions, "/", round), make([]error, len(creators))
			for i, c := range creators {
				group.Go(func() { results[i] = c.Create(t.Context(), name, []byte(strconv.Itoa(i))) })
			}
			group.Wait()
			requireOneWon(t, creators[0].Bucket, name, results...)
		}
		requireNoBallots(t, creators[0].Bucket)
	}
}

func TestCreatorsStallAtEveryRequest(t *testing.T) {
	t.Parallel()
	server := testenv.S3(t)
	a, b := probedCreator(t, server, testenv.Ignores), probedCreator(t, server, testenv.Rejects)
	for i := int64(2); i <= requestsOfACreate; i++ {
		for j := int64(2); j <= requestsOfACreate+3; j++ {
			name := fmt.Sprint(i, "/", j)
			resumeA := a.stall(t, i, name, "0")
			resumeB := b.stall(t, j, name, "1")
			if (i+j)%2 == 0 {
				requireOneWon(t, a.Bucket, name, resumeA(), resumeB())
			} else {
				first := resumeB()
				requireOneWon(t, a.Bucket, name, resumeA(), first)
			}
		}
	}
	requireNoBallots(t, a.Bucket)
}

func TestCreatorCrashesAtEveryRequest(t *testing.T) {
	t.Parallel()
	ctx, server := t.Context(), testenv.S3(t)
	a, b := probedCreator(t, server, testenv.Ignores), probedCreator(t, server, testenv.Ignores)
	winners := ""
	for last := range int64(requestsOfACreate) {
		var sent atomic.Int64
		name := fmt.Sprint(last, "/object")
		a.Before(func(*http.Request) bool { return sent.Add(1) <= last })
		if err := a.Create(ctx, name, []byte("a")); err != nil {
			require.ErrorIs(t, err, fault.ErrUnavailable)
			require.Empty(t, names(t, Sub(b.Bucket, fmt.Sprint(last)), ""), "ballots are not listed")
		}
		winner, err := "b", b.Create(ctx, name, []byte("b"))
		if errors.Is(err, ErrExists) {
			winner, err = "a", nil
		}
		require.NoError(t, err)
		requireHolds(t, b.Bucket, name, winner)
		requireNoBallots(t, b.Bucket)
		winners += winner
	}
	require.Equal(t, "bbbbaaaa", winners, "what was accepted is put, whoever does it")
}

func TestProbeIsMadeOnceAndOnlyForACreate(t *testing.T) {
	t.Parallel()
	ctx, server := t.Context(), testenv.S3(t)
	require.NoError(t, newCreator(t, server, testenv.Obeys).Put(ctx, "old", nil))
	var puts, refused atomic.Int64
	c := newCreator(t, server, testenv.Obeys)
	c.Before(func(r *http.Request) bool { return r.Method != http.MethodPut || puts.Add(1) != refused.Load() })
	require.Equal(t, []string{"old"}, names(t, c.Bucket, ""))
	require.ErrorIs(t, c.Create(ctx, "old", nil), ErrExists)
	require.Zero(t, puts.Load())

	refused.Store(2)
	_, err := c.Conditional(ctx)
	require.ErrorIs(t, err, fault.ErrUnavailable, "a failure says nothing of the kind")
	puts.Store(10)
	require.NoError(t, errors.Join(c.Create(ctx, "a", nil), c.Create(ctx, "b", nil)))
	require.EqualValues(t, 10+2+2, puts.Load())
	requireNoBallots(t, c.Bucket)
}

func TestBallotsAreSafeBesideConditionalCreates(t *testing.T) {
	t.Parallel()
	server := testenv.S3(t)
	mistaken, right := newCreator(t, server, testenv.Obeys), probedCreator(t, server, testenv.Obeys)
	mistaken.Bucket.(*bucket).conditional.Store(new(false))
	for i := int64(1); i <= requestsOfACreate; i++ {
		resume := mistaken.stall(t, i, fmt.Sprint(i), "0")
		second := right.Create(t.Context(), fmt.Sprint(i), []byte("1"))
		requireOneWon(t, right.Bucket, fmt.Sprint(i), resume(), second)
	}
	requireNoBallots(t, right.Bucket)
}

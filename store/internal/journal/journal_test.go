package journal

import (
	"strconv"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/store/internal/wire"
	"github.com/redband-tsdb/redband/store/internal/writelog"
)

func TestWhichMarksAreMissing(t *testing.T) {
	for _, c := range []struct {
		have, earlier Marks
		lacks         []string
	}{
		{" a:5 b:2", " a:5 b:1", nil},
		{" a:4 b:9", " a:5 b:1", []string{"a"}},
		{" aa:5", " a:5", []string{"a"}},
		{"", " a:1 _saved:1", []string{"a", Saved}},
		{" b:1 _saved:2", " a:5 _saved:1", nil}, // A checkpoint has removed it.
		{" a:4 _saved:2", " a:5 _saved:1", []string{"a"}},
		{" a:damage", " a:5", []string{"a"}},
	} {
		require.Equal(t, c.lacks, c.have.Lacks(c.earlier), "%q after %q", c.have, c.earlier)
	}
}

// prefixed names each series after its id.
type prefixed string

func (p prefixed) Sets(ids []uint32) (sets [][]byte) {
	for _, id := range ids {
		sets = append(sets, []byte(string(p)+strconv.Itoa(int(id))))
	}
	return sets
}

func entryOf(ids ...uint32) []byte {
	var e writelog.Entry
	for i, id := range ids {
		e.Samples = append(e.Samples, writelog.Sample{ID: id, T: int64(i) << 40, V: 1 / float64(i+3)})
	}
	return e.Append(nil)
}

var database = Database{Name: "team", ID: "id", Folder: "tenants/team/", Born: "born", Settings: []byte("settings"), Changed: 7}

// objects returns a run with one object for each call of write.
func objects(t testing.TB, writes ...func(*Book)) (run [][]byte) {
	buffer, encoder := NewBuffer("me", 1<<20), NewEncoder()
	for _, write := range writes {
		write(buffer.Book(database, 2))
		buffer.Book(Database{Name: "no cold tier"}, 1).Tally(0).Add(1, entryOf(1), prefixed("x"))
		buffer.Cut()
		cut := buffer.Closed()[0]
		object, err := encoder.Encode(cut.Parts())
		require.NoError(t, err)
		buffer.Release(cut, true)
		run = append(run, object)
	}
	return run
}

func TestRunNamesItsSeriesThoughAnObjectIsLost(t *testing.T) {
	ids := []uint32{70_000, 3, 4096, 3}
	run := objects(t,
		func(b *Book) { b.Tally(1).Add(1, entryOf(ids...), prefixed("old")) },
		func(b *Book) { b.Tally(0).Add(1, entryOf(9), prefixed("other")) },
		func(b *Book) {
			// Appends end in any order, and a new catalogue gives the ids to other series.
			b.Tally(1).Add(4, entryOf(ids...), prefixed("old"))
			b.Tally(1).Add(3, entryOf(ids...), prefixed("new"))
			b.Note(Note{LeaseValues, "rules", "1 pending"}, Note{LeaseValues, "rules", "2 firing"})
		},
	)
	for lost := range 2 {
		var decoder Decoder
		_, err := decoder.Decode(run[1-lost])
		require.NoError(t, err)
		last, err := decoder.Decode(run[2])
		require.NoError(t, err)
		require.Equal(t, []Reach{{database, map[int]int64{0: 1, 1: 4}}}, last.Reaches)
		require.Len(t, last.Parts, 1)
		require.Equal(t, []Note{{LeaseValues, "rules", "2 firing"}}, last.Parts[0].Notes)
		s := last.Parts[0].Sections[0]
		require.Equal(t, []int64{1, 4, 4, 3}, []int64{s.After, s.Through, s.Records[0].Mark, s.Records[1].Mark})
		for i, labels := range []prefixed{"old", "new"} {
			require.Equal(t, entryOf(ids...), s.Records[i].Entry)
			require.Equal(t, labels.Sets(ids), s.Records[i].Labels.Sets(ids))
		}
	}
}

func TestBufferDropsTheOldestOverItsLimit(t *testing.T) {
	const limit = 10_000
	buffer := NewBuffer("me", limit)
	tally, dropped := buffer.Book(database, 1).Tally(0), 0
	for mark := range int64(100) {
		tally.Add(mark+1, make([]byte, 1000), prefixed(""))
		dropped += buffer.Cut()
		held, _ := buffer.Backlog()
		require.LessOrEqual(t, held, limit)
		require.Equal(t, int(mark+1)*(1000+recordOverhead), held+dropped)
	}
	closed := buffer.Closed()
	require.Equal(t, buffer.Dropped(), closed[0].Parts()[0].Sections[0].After, "the gap shows")
	require.Equal(t, int64(100), closed[len(closed)-1].Parts()[0].Sections[0].Through)
}

func FuzzObject(f *testing.F) {
	object := objects(f, func(b *Book) { b.Tally(1).Add(1, entryOf(1, 2), prefixed("s")) })[0]
	f.Add(object[:len(object)-4])
	f.Fuzz(func(t *testing.T, body []byte) {
		sealed := wire.Seal(body[:len(body):len(body)])
		if o, err := new(Decoder).Decode(sealed); err == nil {
			reaches, err := Reaches(sealed)
			require.NoError(t, err)
			require.Equal(t, o.Reaches, reaches)
		}
	})
}

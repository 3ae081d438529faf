package journal

import (
	"errors"
	"maps"
	"slices"

	"github.com/golang/snappy"

	"github.com/redband-tsdb/redband/store/internal/catalog"
	"github.com/redband-tsdb/redband/store/internal/wire"
	"github.com/redband-tsdb/redband/store/internal/writelog"
)

// A run is consecutive objects of one writer. Labels are most of a write, so a run
// names each series only twice: in the first object that needs it, and in the next,
// so that one damaged object costs no other its series.

// Reach is how far a run has come in one database.
type Reach struct {
	Database Database
	Through  map[int]int64 // The last mark, by partition.
}

// Object is one Cut in the cold store.
type Object struct {
	// Reaches cover the whole run up to this object, so its last says if any is needed.
	Reaches []Reach
	Parts   []Part
}

// Encoder writes the objects of one run.
type Encoder struct {
	reaches  []*Reach
	places   map[string]int // In reaches, by ID.
	tables   map[place]*table
	count    int      // Of the tables so far.
	repeated [][]byte // The definitions that were new in the last object.
	// LabelBytes is what the run has spent on definitions.
	LabelBytes int
}

type place struct{ database, partition int }

// table is the ids of one catalogue.
type table struct {
	labels Labels
	number int
	named  map[uint32]*[64]uint64 // A bit for each id that the run has defined, by id/4096.
	fresh  []uint32
}

// NewEncoder begins a run.
func NewEncoder() *Encoder { return &Encoder{places: map[string]int{}, tables: map[place]*table{}} }

// Encode returns the run's next object. It leaves out the databases that have no cold tier.
func (e *Encoder) Encode(parts []Part) ([]byte, error) {
	parts = slices.DeleteFunc(parts, func(p Part) bool { return p.Database.ID == "" })
	var used []*table
	size := 0
	for _, p := range parts {
		for _, s := range p.Sections {
			for _, r := range s.Records {
				size += len(r.Entry) + 16
			}
		}
	}
	body := wire.AppendUints(make([]byte, 0, size+4096), len(parts))
	for _, p := range parts {
		db := e.place(p.Database)
		body = wire.AppendUints(AppendNotes(wire.AppendUints(body, db), p.Notes), len(p.Sections))
		for _, s := range p.Sections {
			e.reaches[db].Through[s.Partition] = s.Through
			body = wire.AppendUints(body, int64(s.Partition), s.After, s.Through, int64(len(s.Records)))
			for _, r := range s.Records {
				t := e.table(place{db, s.Partition}, r.Labels)
				before := len(t.fresh)
				if err := t.name(r.Entry); err != nil {
					return nil, err
				}
				if before == 0 && len(t.fresh) > 0 {
					used = append(used, t)
				}
				body = wire.AppendBytes(wire.AppendUints(body, r.Mark, int64(t.number)), r.Entry)
			}
		}
	}
	b := wire.AppendUints(nil, wire.Format)
	b = wire.AppendBytes(b, snappy.Encode(nil, e.appendReaches(nil)))
	b = e.appendDefinitions(b, used)
	return wire.Seal(wire.AppendBytes(b, snappy.Encode(nil, body))), nil
}

func (e *Encoder) place(db Database) int {
	i, known := e.places[db.ID]
	if !known {
		i, e.reaches = len(e.reaches), append(e.reaches, &Reach{Through: map[int]int64{}})
		e.places[db.ID] = i
	}
	e.reaches[i].Database = db
	return i
}

func (e *Encoder) table(at place, labels Labels) *table {
	if t := e.tables[at]; t == nil || t.labels != labels {
		e.tables[at] = &table{labels: labels, number: e.count, named: map[uint32]*[64]uint64{}}
		e.count++
	}
	return e.tables[at]
}

// name notes the ids of an entry that the run has yet to define.
func (t *table) name(entry []byte) error {
	var (
		bits *[64]uint64
		page uint32
	)
	return writelog.EachID(entry, func(id uint32) {
		if bits == nil || page != id/4096 {
			if page, bits = id/4096, t.named[id/4096]; bits == nil {
				bits = new([64]uint64)
				t.named[page] = bits
			}
		}
		if word := &bits[id%4096/64]; *word&(1<<(id%64)) == 0 {
			*word, t.fresh = *word|1<<(id%64), append(t.fresh, id)
		}
	})
}

func (e *Encoder) appendReaches(b []byte) []byte {
	b = wire.AppendUints(b, len(e.reaches))
	for _, r := range e.reaches {
		db := r.Database
		for _, text := range []string{db.Name, db.ID, db.Folder, db.Born, string(db.Settings)} {
			b = wire.AppendBytes(b, text)
		}
		b = wire.AppendUints(b, db.Changed, int64(len(r.Through)))
		for _, partition := range slices.Sorted(maps.Keys(r.Through)) {
			b = wire.AppendUints(b, int64(partition), r.Through[partition])
		}
	}
	return b
}

func (e *Encoder) appendDefinitions(b []byte, tables []*table) []byte {
	var fresh [][]byte
	for _, t := range tables {
		slices.Sort(t.fresh)
		for ids := range slices.Chunk(t.fresh, catalog.MaxBatch) {
			series := make([]catalog.Series, len(ids))
			for i, set := range t.labels.Sets(ids) {
				series[i] = catalog.Series{ID: ids[i], Set: set}
			}
			fresh = append(fresh, wire.AppendBytes(wire.AppendUints(nil, t.number), catalog.EncodeDefinition(series)))
		}
		t.fresh = nil
	}
	b = wire.AppendUints(b, len(e.repeated)+len(fresh))
	for _, definition := range slices.Concat(e.repeated, fresh) {
		b, e.LabelBytes = append(b, definition...), e.LabelBytes+len(definition)
	}
	e.repeated = fresh
	return b
}

// Decoder reads the objects of one run, in order. The zero Decoder begins one.
type Decoder struct{ tables map[int64]*definitions }

type definitions struct{ sets map[uint32][]byte }

func (d *definitions) Sets(ids []uint32) [][]byte {
	sets := make([][]byte, len(ids))
	for i, id := range ids {
		sets[i] = d.sets[id]
	}
	return sets
}

// maxPart bounds what an object can claim.
const maxPart = 1 << 30

func unpack(r *wire.Reader) *wire.Reader {
	packed := r.Bytes()
	size, err := snappy.DecodedLen(packed)
	var data []byte
	if err == nil && size <= min(maxPart, 32*len(packed)) {
		data, err = snappy.Decode(nil, packed)
	}
	inner := wire.NewReader(data)
	inner.Fail(errors.Join(r.Err(), err))
	return inner
}

// Reaches returns those of an object, whatever came before it.
func Reaches(object []byte) ([]Reach, error) { return readReaches(wire.Unseal(object)) }

func readReaches(outer *wire.Reader) (reaches []Reach, _ error) {
	if err := wire.CheckFormat("the journal", int(outer.Uint32())); err != nil {
		return nil, err
	}
	r := unpack(outer)
	for range r.Count() {
		reach := Reach{Database{r.Text(), r.Text(), r.Text(), r.Text(), []byte(r.Text()), r.Size()}, map[int]int64{}}
		for range r.Count() {
			partition := int(r.Uint32())
			reach.Through[partition] = r.Size()
		}
		reaches = append(reaches, reach)
	}
	return reaches, r.Close()
}

// Decode reads the next object. Its Labels must not be used during a later call.
func (d *Decoder) Decode(object []byte) (o Object, err error) {
	outer := wire.Unseal(object)
	if o.Reaches, err = readReaches(outer); err != nil {
		return o, err
	}
	for range outer.Count() {
		t := d.table(outer.Size())
		series, err := catalog.DecodeDefinition(outer.Bytes())
		outer.Fail(err)
		for _, s := range series {
			t.sets[s.ID] = s.Set
		}
	}
	r := unpack(outer)
	for range r.Count() {
		db := r.Size()
		if db >= int64(len(o.Reaches)) {
			return o, errors.New("a part belongs to no database")
		}
		p := Part{Database: o.Reaches[db].Database, Notes: ReadNotes(r)}
		for range r.Count() {
			s := &Section{Partition: int(r.Uint32()), After: r.Size(), Through: r.Size()}
			for range r.Count() {
				mark, labels := r.Size(), d.table(r.Size())
				s.Records = append(s.Records, Record{mark, r.Bytes(), labels})
			}
			p.Sections = append(p.Sections, s)
		}
		o.Parts = append(o.Parts, p)
	}
	return o, errors.Join(outer.Close(), r.Close())
}

func (d *Decoder) table(number int64) *definitions {
	if d.tables == nil {
		d.tables = map[int64]*definitions{}
	}
	if d.tables[number] == nil {
		d.tables[number] = &definitions{map[uint32][]byte{}}
	}
	return d.tables[number]
}

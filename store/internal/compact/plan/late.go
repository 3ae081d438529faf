package plan

import (
	"cmp"
	"slices"

	"github.com/redband-tsdb/redband/rollup"
	"github.com/redband-tsdb/redband/store/internal/manifest"
)

// Samples that are older than the boundary pass through Redis as pending segments.
// Where they are many, or no block is, they go straight into the bands. Else they
// become a late block, which costs no rewrite of their neighbours.

const (
	// Pending segments leave at this many bytes or segments, or once none has come for a while.
	arrivalBytes    = manifest.Backlog / 2
	arrivalSegments = 2048
	arrivalQuiet    = 3000
	// clockSlack is how far the clock of a replica may seem to go back.
	clockSlack = 1000
	// Late samples are not worth a rewrite unless they are this many, and this part of a block.
	fewestLate = 1000
	smallPart  = 1000
)

// arrived returns the pending segments that should leave Redis now.
func (s Schedule) arrived(m *manifest.Manifest) []manifest.Segment {
	pending := slices.Clone(m.Leaving())
	if s.Force {
		// What came since must not keep the caller busy for ever.
		return slices.DeleteFunc(pending, func(seg manifest.Segment) bool { return s.stamp(seg.Written) > s.Now+clockSlack })
	}
	if s.Now-max(s.lastWritten(pending), s.stamp(s.LastLate)) >= arrivalQuiet || slices.ContainsFunc(pending, func(seg manifest.Segment) bool { return s.Now-seg.Written >= s.delay }) {
		return pending
	}
	bytes := manifest.Bytes(pending)
	if bytes < arrivalBytes && len(pending) < arrivalSegments {
		return nil
	}
	// An import that goes by time is in the middle of its last window.
	_, to := extent(pending)
	last := rollup.AlignDown(to-1, s.narrowestBlock())
	if whole := slices.DeleteFunc(slices.Clone(pending), func(seg manifest.Segment) bool { return seg.MinT >= last }); 2*manifest.Bytes(whole) >= bytes {
		return whole
	}
	return pending
}

// slots returns, by time, the stretches in which blocks and arrived segments overlap.
func (s Schedule) slots(m *manifest.Manifest) (slots []Move) {
	var items []Move
	for _, b := range m.Blocks() {
		items = append(items, Rewrite(b))
	}
	for _, seg := range s.arrived(m) {
		items = append(items, Move{From: seg.MinT, To: seg.MaxT + 1, Segments: []manifest.Segment{seg}})
	}
	slices.SortStableFunc(items, func(a, b Move) int { return cmp.Compare(a.From, b.From) })
	for _, item := range items {
		if n := len(slots) - 1; n >= 0 && item.From < slots[n].To {
			slots[n] = join(slots[n], item)
		} else {
			slots = append(slots, item)
		}
	}
	return s.fillGaps(m, slots)
}

func join(first Move, others ...Move) Move {
	for _, o := range others {
		first.To, first.Segments, first.Blocks = max(first.To, o.To), append(first.Segments, o.Segments...), append(first.Blocks, o.Blocks...)
	}
	return first
}

// fillGaps joins the slots that have no block into ones as wide as a block may be.
func (s Schedule) fillGaps(m *manifest.Manifest, slots []Move) (filled []Move) {
	for end := manifest.Never; len(slots) > 0; end = filled[len(filled)-1].To {
		slot, n := slots[0], 1
		if len(slot.Blocks) == 0 {
			for _, width := range s.blockWidths() {
				from := rollup.AlignDown(slots[0].From, width)
				for n = 1; n < len(slots) && len(slots[n].Blocks) == 0 && slots[n].To <= from+width; {
					n++
				}
				if slot = join(Move{From: slots[0].From, To: slots[0].To}, slots[:n]...); s.expiresWell(from, from+width) && oneBlock(m, slot.Segments) {
					break
				}
			}
			limit := m.Cold.Until
			if n < len(slots) {
				limit = slots[n].From
			}
			slot.From, slot.To = max(end, rollup.AlignDown(slot.From, s.narrowestBlock())), min(limit, rollup.AlignUp(slot.To, s.narrowestBlock()))
		}
		filled, slots = append(filled, slot), slots[n:]
	}
	return filled
}

// lateMove returns what to do about the pending samples of a slot.
func (s Schedule) lateMove(m *manifest.Manifest, slot Move) (_ Move, due bool) {
	var (
		late          []manifest.Block
		base, arrived int64
	)
	pending := slices.Clone(slot.Segments)
	for _, seg := range pending {
		arrived += seg.Samples
	}
	samples := arrived
	for _, b := range slot.Blocks {
		if b.Late() {
			late, pending, samples = append(late, b), append(pending, b.Totals...), samples+b.Samples()
		} else {
			base += b.Samples()
		}
	}
	if len(pending) == 0 {
		return Move{}, false
	}
	from, _ := extent(pending)
	// Where raw data is gone, folding closes buckets for good, so they must fill first.
	closes := from < m.History.Horizon()
	// A floor does not pass pending samples.
	shortest, _ := s.Policy.Retentions(rollup.Raw)
	expiring := from < s.Earliest()-shortest
	waited := s.Force || !s.inGrace(manifest.LastWritten(pending))
	if !closes && 3*samples >= base || waited && (closes || expiring || samples >= max(fewestLate, base/smallPart)) {
		slot.Late, slot.Closed = false, slot.To
		return slot, true
	}
	// Late blocks of like size join in, so there are few, and a sample is rewritten
	// a logarithmic number of times.
	slices.SortFunc(late, func(a, b manifest.Block) int { return cmp.Compare(a.Samples(), b.Samples()) })
	n := 0
	for ; n < len(late) && late[n].Samples() <= 2*arrived; n++ {
		arrived += late[n].Samples()
	}
	slot.Late, slot.Blocks = true, late[:n]
	return slot, len(slot.Segments) > 0
}

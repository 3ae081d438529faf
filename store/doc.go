// Package store keeps series in Redis and a cold tier: raw samples, the bands downsampled from
// them, exemplars and metadata. It owns every key and byte format, and knows no
// PromQL and no HTTP. Times and intervals given as int64 are milliseconds.
//
// This package is the front. A sample goes in through internal/ingest, is moved on
// by internal/compact, and comes out through internal/read. These words are ours:
//
//   - A band is the data at one resolution: raw, or one bucket for each interval.
//   - A partition is the series whose labels hash alike. It has a catalogue that
//     gives them ids, a log of new samples, and a manifest that names its segments.
//   - A segment is pages of many series over a stretch of time. It is pending
//     until its samples have been downsampled into every band, and settled after.
//   - A shelf is the segments of one kind and band.
//   - A floor is the time before which a band's data has expired. A ladder is one
//     series' bands with their floors, and a rung one band of it.
//   - A fine band borrows a raw segment if it names that in place of a copy.
//   - The journal is what each replica has acknowledged, and a checkpoint a copy of Redis,
//     both in the cold store. A mark counts one replica's writes to one partition.
//   - A block is the cold data of one partition and stretch of time, with its own
//     series and segments. A late block holds pending samples, and lies over others.
package store

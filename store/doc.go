// Package store keeps series in Redis: raw samples, the bands rolled up from
// them, exemplars and metadata. It owns every key and byte format, and knows no
// PromQL and no HTTP. Times and intervals given as int64 are milliseconds.
//
// A sample goes from Write (write.go) to its partition's log, from there to a
// pending segment (flush.go), and then into the bands (settle.go), which are
// merged (rewrite.go) and expired (expire.go). A query goes from Select
// (selection.go) through a plan for each series (plan.go) to a Reader (reader.go).
package store

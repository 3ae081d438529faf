// Package rollup is redband's arithmetic: bands, the summaries that they hold,
// aggregators, fill and interpolation.
//
// It does no I/O and reads no clock. Times and intervals are milliseconds, and
// times count from the Unix epoch.
package rollup

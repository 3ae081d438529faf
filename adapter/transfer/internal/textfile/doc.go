// Package textfile reads and writes samples as Prometheus text, OpenMetrics and
// CSV, in the shapes in which people and spreadsheets save them. It knows no HTTP.
//
// A file is checked whole before any of it is stored, since a value that was
// stored wrongly could not be overwritten later. The check finds the lines that
// are wrong, and settles what one line cannot: the decimal mark, the units, and
// the order of day and month.
package textfile

// Package textfile reads and writes samples as Prometheus text, OpenMetrics and
// CSV, in the shapes in which people and spreadsheets save them. It knows no HTTP.
//
// A file is read twice. The first pass stores nothing: it finds the lines that
// are wrong, and settles what one line cannot, such as the decimal mark. A value
// that was stored wrongly could not be overwritten later.
//
// Prometheus's textparse is not used because it needs the whole input in memory,
// rounds OpenMetrics timestamps down through a float, and rewrites "le" labels.
package textfile

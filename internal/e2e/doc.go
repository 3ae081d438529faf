// Package e2e holds the tests that go through remote write and remote read as
// Prometheus does: with its engine and client, and with its real servers. It
// has no code but theirs.
package e2e

// Package chaos holds the tests that break things. Each writes numbered samples to real processes, as
// Prometheus would, causes a fault, and checks that every acknowledged sample is there once, in raw data and
// in every band. The expected numbers come from the samples alone, never from redband's own rollups.
//
// The flags -chaos.rounds and -chaos.seed set how often each fault strikes, and its random choices.
package chaos

package testenv

import (
	"fmt"
	"math/rand/v2"
	"net"
	"testing"
)

// Port reserves a TCP port on 127.0.0.1 until the test ends, so that a server can be restarted on it.
//
// The port lies below the range that the kernel hands to outgoing connections. Holding the UDP port of the
// same number keeps other tests away, those of other processes too.
func Port(t testing.TB) int {
	t.Helper()
	const first, count = 20000, 12000
	for range count {
		port := first + rand.IntN(count)
		claim, err := net.ListenPacket("udp", loopback(port))
		if err != nil {
			continue
		}
		probe, err := net.Listen("tcp", loopback(port))
		if err != nil {
			_ = claim.Close()
			continue
		}
		_ = probe.Close()
		t.Cleanup(func() { _ = claim.Close() })
		return port
	}
	t.Fatalf("no free port between %d and %d", first, first+count)
	return 0
}

// Addr is Port as host:port.
func Addr(t testing.TB) string {
	t.Helper()
	return loopback(Port(t))
}

func loopback(port int) string { return fmt.Sprintf("127.0.0.1:%d", port) }

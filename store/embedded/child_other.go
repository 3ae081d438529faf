//go:build !linux

package embedded

import "syscall"

// Here Redis survives a redband that is killed outright, until the next start in its directory ends it.
func dieWithParent(*syscall.SysProcAttr) {}

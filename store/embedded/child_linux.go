package embedded

import "syscall"

// SIGTERM, not SIGKILL: Redis then syncs its file and ends the children that it has forked.
func dieWithParent(attr *syscall.SysProcAttr) { attr.Pdeathsig = syscall.SIGTERM }

package bench

import (
	"cmp"
	"debug/buildinfo"
	"os/exec"
	"regexp"
)

// versionOf returns the version that a program states, or else the version of
// the Go module that it was built from.
func versionOf(path string) string {
	stated, _ := exec.Command(path, "--version").CombinedOutput() // A failure leaves no version to find.
	if match := regexp.MustCompile(`(?:, version |-v)(\w[\w.+-]*)`).FindSubmatch(stated); match != nil {
		return string(match[1])
	}
	info, err := buildinfo.ReadFile(path)
	if err != nil {
		return "unknown"
	}
	return "module " + cmp.Or(info.Main.Version, "unknown")
}

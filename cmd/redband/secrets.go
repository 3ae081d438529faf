package main

import (
	"regexp"
	"strconv"
	"strings"
	"unsafe"
)

// These are looser than a URL parser, since a password must stay hidden in a
// URL that is mistyped too. The first group of each is the secret.
var (
	urlStart = regexp.MustCompile(`^(?:--[\w.-]+=)?[a-zA-Z][\w+.-]*://|^--[\w.-]*url=`)
	// With no colon, redis-cli takes what stands before the @ for a password.
	urlCredentials = regexp.MustCompile(`(?s)^(?:[^:]*:)?(.*)@`)
	urlParameter   = regexp.MustCompile(`(?i)[?&][\w-]*(?:password|token|secret)=([^&]*)`)
)

// takeArguments returns a copy of the process's arguments, and overwrites the
// passwords in the originals, which are the very bytes that ps shows. hide does
// the same to a message that quotes an argument.
func takeArguments(originals []string) (args []string, hide *strings.Replacer) {
	var pairs []string
	for i, original := range originals {
		arg := strings.Clone(original)
		args = append(args, arg)
		masked := maskPasswords(arg, i > 0 && strings.HasPrefix(args[i-1], "--") && strings.HasSuffix(args[i-1], "url"))
		if masked == arg {
			continue
		}
		copy(unsafe.Slice(unsafe.StringData(original), len(original)), masked)
		start := 0
		if strings.HasPrefix(arg, "--") {
			start = strings.Index(arg, "=") + 1
		}
		pairs = append(pairs, arg[start:], masked[start:], strconv.Quote(arg[start:]), strconv.Quote(masked[start:]))
	}
	return args, strings.NewReplacer(pairs...)
}

// maskPasswords puts an x for each byte of a password in an argument that is or
// holds a URL. isURL tells that it is one even if it lacks a scheme.
func maskPasswords(arg string, isURL bool) string {
	start := len(urlStart.FindString(arg))
	if start == 0 && !isURL {
		return arg
	}
	masked, rest := []byte(arg), arg[start:]
	for _, pattern := range []*regexp.Regexp{urlCredentials, urlParameter} {
		for _, match := range pattern.FindAllStringSubmatchIndex(rest, -1) {
			for i := match[2]; i < match[3]; i++ {
				masked[start+i] = 'x'
			}
		}
	}
	return string(masked)
}

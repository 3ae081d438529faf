package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
)

const password = "hunter2"

func TestPasswordShowsNowhere(t *testing.T) {
	t.Parallel()
	redis := testenv.Redis(t, "--requirepass", password)
	server := testenv.Redband(t, "--redis.url=redis://default:"+password+"@"+redis.Addr, "--log.level=debug")
	series := point("up", time.Minute, 1)
	server.Write(series)

	cmdline, err := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", server.PID()))
	require.NoError(t, err)
	require.Contains(t, string(cmdline), "--redis.url=redis://default:xxxxxxx@"+redis.Addr)

	file := writeText(t, filepath.Join(t.TempDir(), "password"), password+"\n")
	requireSuccess(t, "verify", "--redis.url="+redis.URL, "--redis.password-file="+file)
	fromEnv := testenv.Start(t, nil, "/usr/bin/env", "REDBAND_REDIS_URL=redis://:"+password+"@"+redis.Addr, testenv.RedbandBinary(t), "verify")
	require.Zero(t, fromEnv.Wait())

	shown := []string{string(cmdline), fromEnv.Logs()}
	for _, args := range [][]string{
		{"verify", "--redis.url", "redis://:not-" + password + "@" + redis.Addr},
		{"verify", "--redis.url=redis://:" + password + "%zz/@" + redis.Addr},
		{"verify", "--redis.url=redis://:" + password + "/x@" + redis.Addr},
		{"verify", "--redis.url=user:" + password + "@" + redis.Addr},
		{"verify", "redis://:" + password + "@" + redis.Addr},
	} {
		shown = append(shown, requireRefusal(t, "redband: ", args...))
	}
	redis.Kill()
	for _, path := range []string{"/metrics", "/", "/-/ready", "/api/v1/status/storage", "/api/v1/query?query=up", "/debug/pprof/cmdline"} {
		body, err := server.Get(path, nil)
		shown = append(shown, fmt.Sprint(string(body), err))
	}
	require.NotContains(t, strings.Join(append(shown, server.Logs()), "\n"), password)
}

func TestMaskPasswords(t *testing.T) {
	for arg, want := range map[string]string{
		"--redis.url=redis://user:p@s:s@host:1/2":               "--redis.url=redis://user:xxxxx@host:1/2",
		"redis://pass@host":                                     "redis://xxxx@host",
		"--redis.url=:pass@host":                                "--redis.url=:xxxx@host",
		"redis+sentinel://a:1?master_name=m&password=pass&db=1": "redis+sentinel://a:1?master_name=m&password=xxxx&db=1",
		"--redis.url=redis://host:6379":                         "--redis.url=redis://host:6379",
		`up{url="http://a:1"} @ 5`:                              `up{url="http://a:1"} @ 5`,
	} {
		require.Equal(t, want, maskPasswords(arg, false))
	}
}

package main

import (
	"bufio"
	"context"
	"io"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/redband-tsdb/redband/internal/testenv"
)

func TestDemo(t *testing.T) {
	o := options{
		redband: testenv.RedbandBinary(t), redbandAddr: testenv.Addr(t),
		prometheus: testenv.Program(t, "prometheus"), prometheusAddr: testenv.Addr(t),
		days: 2,
	}
	t.Setenv("PATH", filepath.Dir(testenv.Program(t, "redis-server"))+string(filepath.ListSeparator)+os.Getenv("PATH"))
	temp := t.TempDir()
	t.Setenv("TMPDIR", temp)
	requireAllGone := func() {
		require.NoError(t, checkFree(o.redbandAddr, ""))
		require.NoError(t, checkFree(o.prometheusAddr, ""))
		left, err := os.ReadDir(temp)
		require.NoError(t, err)
		require.Empty(t, left)
	}

	t.Run("serves its history through Prometheus until it is stopped", func(t *testing.T) {
		ctx, stop := context.WithTimeout(t.Context(), testenv.Patience)
		defer stop()
		output, out := io.Pipe()
		done := make(chan error, 1)
		go func() {
			done <- run(ctx, o, out)
			out.Close()
		}()
		for lines := bufio.NewScanner(output); !strings.Contains(lines.Text(), "Ctrl-C"); {
			if !lines.Scan() {
				t.Fatalf("the demo ended: %v", <-done)
			}
		}
		answer, err := (&testenv.Server{URL: "http://" + o.prometheusAddr}).Ask("/api/v1/query",
			url.Values{"query": {`count({__name__=~"demo_.+", generated="true"} offset 47h)`}})
		stop()
		require.NoError(t, <-done)
		require.NoError(t, err)
		require.Len(t, answer.Series, 1)
		require.Equal(t, []float64{float64(len(shop()))}, answer.Series[0].V)
		requireAllGone()
	})

	t.Run("stops the rest when one program fails", func(t *testing.T) {
		broken := o
		broken.prometheus = "no-such-prometheus"
		require.ErrorContains(t, run(t.Context(), broken, io.Discard), broken.prometheus)
		requireAllGone()
	})

	t.Run("keeps away from a server that is already there", func(t *testing.T) {
		listener, err := net.Listen("tcp", o.redbandAddr)
		require.NoError(t, err)
		defer listener.Close()
		require.ErrorContains(t, run(t.Context(), o, io.Discard), "--redband.address")
	})
}

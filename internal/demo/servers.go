package main

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"

	"github.com/golang/snappy"
	"github.com/prometheus/prometheus/prompb"
)

// checkFree keeps generated data out of a real redband that already has the address.
func checkFree(addr, flag string) error {
	listener, err := net.Listen("tcp", addr)
	if err != nil {
		return fmt.Errorf("%w; choose another address with ARGS=--%s=HOST:PORT", err, flag)
	}
	return listener.Close()
}

// supervise runs a program until ctx ends, with its log in dir. If it ends before that, the error has the log.
func supervise(ctx context.Context, dir, program string, args ...string) error {
	log, err := os.Create(filepath.Join(dir, filepath.Base(program)+".log"))
	if err != nil {
		return err
	}
	defer log.Close()
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Stdout, cmd.Stderr = log, log
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	cmd.WaitDelay = 30 * time.Second
	if err := cmd.Start(); err != nil {
		return err
	}
	_ = cmd.Wait() // ProcessState has the outcome.
	if ctx.Err() != nil {
		return nil
	}
	output, _ := os.ReadFile(log.Name())
	return fmt.Errorf("%s ended with %s:\n%s", program, cmd.ProcessState, output)
}

func awaitReady(ctx context.Context, addr string) error {
	for call(ctx, http.MethodGet, addr, "/-/ready", nil) != nil {
		if !sleep(ctx, 50*time.Millisecond) {
			return ctx.Err()
		}
	}
	return nil
}

// sleep reports whether the time passed before ctx ended.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

func write(ctx context.Context, addr string, request *prompb.WriteRequest) error {
	body, err := request.Marshal()
	if err != nil {
		return err
	}
	return call(ctx, http.MethodPost, addr, "/api/v1/write", snappy.Encode(nil, body))
}

func call(ctx context.Context, method, addr, path string, body []byte) error {
	request, err := http.NewRequestWithContext(ctx, method, "http://"+addr+path, bytes.NewReader(body))
	if err != nil {
		return err
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode/100 != 2 {
		message, _ := io.ReadAll(response.Body)
		return fmt.Errorf("%s %s: %s: %s", method, path, response.Status, message)
	}
	return nil
}

package bench

import (
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
)

// deployment is redband with an outside Redis and an S3 server, where its journal is on.
type deployment struct {
	*server // redband, once it is served.
	store   *server
	front   *httptest.Server
	puts    putLog

	redisPort    string
	redisProcess *exec.Cmd
}

// deploy starts Redis and the S3 server, which gets a copy of the folder saved, if one is named.
func (s *pass) deploy(saved string) *deployment {
	dir := must(os.MkdirTemp(s.dir, ""))
	if saved != "" {
		check(os.CopyFS(dir, os.DirFS(saved)))
	}
	check(os.MkdirAll(filepath.Join(dir, "data", s3Bucket), 0o777))
	check(os.MkdirAll(filepath.Join(dir, "attributes"), 0o777))
	d := &deployment{server: &server{system: redband, pass: s, ctx: s.ctx, dir: must(os.MkdirTemp(s.dir, ""))}, store: s.startIn(dir, versity)}
	d.puts.next = newS3Proxy(d.store.url)
	d.front = httptest.NewServer(&d.puts)

	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	_, d.redisPort, _ = net.SplitHostPort(listener.Addr().String()) // It has both.
	check(listener.Close())
	check(os.Mkdir(d.dataDir(), 0o777))
	d.emptyRedis()
	return d
}

// emptyRedis kills Redis, if it runs, and starts one that has nothing. It saves
// nothing either, and has a socket where server.redis looks for the embedded one's.
func (d *deployment) emptyRedis() {
	d.killRedis()
	process := exec.Command("redis-server", "--bind", "127.0.0.1", "--port", d.redisPort, "--unixsocket", filepath.Join(d.dataDir(), "redis.sock"),
		"--dir", d.dataDir(), "--save", "", "--appendonly", "no")
	check(process.Start())
	d.redisProcess = process
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(2 * time.Millisecond) {
		conn, err := net.Dial("unix", filepath.Join(d.dataDir(), "redis.sock"))
		if err == nil || time.Now().After(deadline) {
			check(must(conn, err).Close())
			break
		}
	}
	d.redis(func(c *redis.Client) { check(c.Ping(d.ctx).Err()) })
}

func (d *deployment) killRedis() {
	if p := d.redisProcess; p != nil {
		_, _, d.redisProcess = p.Process.Kill(), p.Wait(), nil // Both only say that it has ended.
	}
}

func (d *deployment) flags() []string {
	return append(s3Flags(d.front.URL), "--redis.url=redis://127.0.0.1:"+d.redisPort)
}

// serve starts a program in the place of the redband that was running.
func (d *deployment) serve(program string, args ...string) {
	d.stop(longestWait)
	s := d.pass
	defer func(usual string) { s.Redband = usual }(s.Redband)
	s.Redband = program
	d.server = s.startIn(d.dir, redband, append(d.flags(), args...)...)
}

// crash ends redband with no chance to write anything.
func (d *deployment) crash() {
	check(d.process.Process.Kill())
	<-d.exited
}

func (d *deployment) close() {
	d.stop(5 * time.Second)
	d.killRedis()
	d.front.CloseClientConnections()
	d.front.Close()
	d.store.discard()
}

// metric returns the value of one of redband's own series that has no labels.
func (s *server) metric(name string) float64 {
	return must(strconv.ParseFloat(find(`\n`+name+` (\S+)`, must(call(s.ctx, http.MethodGet, s.url+"/metrics", http.Header{}, nil))), 64))
}

// putLog notes the PUTs that go to S3.
type putLog struct {
	next http.Handler
	mu   sync.Mutex
	puts []put
}

type put struct {
	kind putKind
	at   time.Time
}

type putKind int

const (
	journalPut putKind = iota
	checkpointPut
	blockPut // Or a partition's list of blocks.
	otherPut // Ownership, and what a start writes.
)

var partitionFolder = regexp.MustCompile(`(^|/)p\d{4}/[^/]`)

// kindOf goes by the folders that an operator sees in the bucket.
func kindOf(path string) putKind {
	switch name := strings.TrimPrefix(path, "/"+s3Bucket+"/bench/"); {
	case strings.HasPrefix(name, "journal/"):
		return journalPut
	case strings.HasPrefix(name, "checkpoints/"):
		return checkpointPut
	case partitionFolder.MatchString(name):
		return blockPut
	}
	return otherPut
}

func (l *putLog) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.Method == http.MethodPut {
		l.mu.Lock()
		l.puts = append(l.puts, put{kindOf(r.URL.Path), time.Now()})
		l.mu.Unlock()
	}
	l.next.ServeHTTP(w, r)
}

// since returns when the PUTs of some kinds were made, from a time on.
func (l *putLog) since(from time.Time, kinds ...putKind) (times []time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, p := range l.puts {
		if slices.Contains(kinds, p.kind) && !p.at.Before(from) {
			times = append(times, p.at)
		}
	}
	return times
}

// perDay returns how many events a day has, from the gaps between some.
func perDay(times []time.Time) float64 {
	if len(times) < 2 {
		check(fmt.Errorf("%d PUTs of the journal are too few to tell how often they come", len(times)))
	}
	return float64(len(times)-1) * day / milliseconds(times[len(times)-1].Sub(times[0]))
}

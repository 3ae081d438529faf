package redisdb

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/go-kit/log"
	"github.com/go-kit/log/level"
	"github.com/redis/go-redis/v9"

	"github.com/redband-tsdb/redband/store/internal/fault"
)

const (
	// sentinelPeriod is how often the Sentinel in use is asked for the master.
	sentinelPeriod = 100 * time.Millisecond
	// sentinelPatience is how long it has to answer before the others are asked too.
	sentinelPatience = 500 * time.Millisecond
	// discoveryPeriod is how often it is asked for the other Sentinels.
	discoveryPeriod = 10 * time.Second
)

// followSentinels returns a connection to whichever server the Sentinels name as the master.
//
// go-redis's own failover client waits for a frozen Sentinel through several timeouts, and
// meanwhile hears of no failover. A master and a Sentinel often share a host, and freeze together.
func followSentinels(ctx context.Context, options *redis.UniversalOptions, logger log.Logger) (connection, error) {
	s := &sentinels{options: options}
	addr, err := s.findMaster(ctx)
	if err != nil {
		return connection{}, fault.Unavailable("%w", err)
	}
	f := &failover{options: options, logger: logger}
	f.switchTo(addr)
	ctx, stop := context.WithCancel(context.WithoutCancel(ctx))
	var following sync.WaitGroup
	following.Go(func() {
		defer s.close()
		for fault.Pause(ctx, sentinelPeriod) == nil {
			addr, err := s.findMaster(ctx)
			if f.failure.Store(&err); err == nil {
				f.switchTo(addr)
			}
		}
	})
	return connection{
		client: func() any { return f.master.Load() },
		close: func() error {
			stop()
			following.Wait()
			return f.master.Load().Close()
		},
	}, nil
}

// failover holds the client of the present master.
type failover struct {
	options *redis.UniversalOptions
	logger  log.Logger
	master  atomic.Pointer[redis.Client]
	failure atomic.Pointer[error] // Why no Sentinel confirms the master, if none does.
}

func (f *failover) switchTo(addr string) {
	old := f.master.Load()
	if old != nil && old.Options().Addr == addr {
		return
	}
	options := f.options.Simple()
	options.Addr = addr
	options.Dialer = func(ctx context.Context, network, addr string) (net.Conn, error) {
		// A master that was replaced takes writes when it restarts, and then loses them.
		if err := f.failure.Load(); err != nil && *err != nil {
			return nil, *err
		}
		return f.options.Dialer(ctx, network, addr)
	}
	client := newCheckedClient(options, f.logger)
	client.AddHook(aroundPipelines(func(ctx context.Context, cmds []redis.Cmder, send redis.ProcessPipelineHook) error {
		err := send(ctx, cmds)
		if successor := f.master.Load(); err != nil && successor != client && ctx.Err() == nil {
			pipe := successor.Pipeline()
			if err = pipe.BatchProcess(ctx, cmds...); err == nil {
				_, err = pipe.Exec(ctx)
			}
		}
		return err
	}))
	if f.master.Store(client); old != nil {
		level.Info(f.logger).Log("msg", "Sentinel names a new master", "addr", addr, "was", old.Options().Addr)
		_ = old.Close() // Pipelines that wait for it fail now, and the hook sends them again.
	}
}

// sentinels asks for the master. It keeps to one Sentinel while that answers, since during a
// failover they disagree for a moment. It is not safe for concurrent use.
type sentinels struct {
	options      *redis.UniversalOptions
	inUse        *sentinel
	discovered   []string // The addresses that a Sentinel last gave for the others.
	discoveredAt time.Time
}

type sentinel struct {
	*redis.SentinelClient
	addr string
}

type sentinelAnswer struct {
	from   *sentinel
	master string
	others []string
	err    error
}

func (s *sentinels) close() {
	if s.inUse != nil {
		_ = s.inUse.Close()
	}
}

// findMaster returns the first answer. Its error has that of each Sentinel.
func (s *sentinels) findMaster(ctx context.Context) (string, error) {
	bounded, cancel := context.WithTimeout(ctx, s.options.ReadTimeout)
	defer cancel()
	addrs := slices.Concat(s.options.Addrs, s.discovered)
	answers, discover := make(chan sentinelAnswer, len(addrs)+1), time.Since(s.discoveredAt) >= discoveryPeriod
	var asked []*sentinel
	defer func() {
		for _, loser := range asked {
			if loser != s.inUse {
				_ = loser.Close() // That also ends its wait.
			}
		}
	}()
	ask := func(one *sentinel) {
		asked = append(asked, one)
		go func() { answers <- one.ask(bounded, s.options.MasterName, discover) }()
	}
	askTheRest := func() {
		for _, addr := range addrs {
			if !slices.ContainsFunc(asked, func(one *sentinel) bool { return one.addr == addr }) {
				ask(newSentinel(s.options, addr))
			}
		}
	}
	if s.inUse != nil {
		ask(s.inUse)
		s.inUse = nil
	} else {
		askTheRest()
	}
	var failures []error
	for slow := time.After(min(sentinelPatience, s.options.ReadTimeout/2)); len(failures) < len(asked); askTheRest() {
		select {
		case <-ctx.Done():
			return "", ctx.Err()
		case <-slow:
		case answer := <-answers:
			if answer.err != nil {
				failures = append(failures, fmt.Errorf("asking the Sentinel at %s: %w", answer.from.addr, answer.err))
				continue
			}
			if s.inUse = answer.from; discover {
				s.discovered, s.discoveredAt = answer.others, time.Now()
			}
			return answer.master, nil
		}
	}
	return "", errors.Join(failures...)
}

func newSentinel(options *redis.UniversalOptions, addr string) *sentinel {
	simple := options.Simple()
	simple.Addr, simple.DB, simple.CredentialsProviderContext = addr, 0, nil
	simple.Username, simple.Password = options.SentinelUsername, options.SentinelPassword
	return &sentinel{redis.NewSentinelClient(simple), addr}
}

func (s *sentinel) ask(ctx context.Context, name string, discover bool) sentinelAnswer {
	answer := sentinelAnswer{from: s}
	if discover {
		// If an ACL forbids this, the URL's Sentinels have to do.
		for _, other := range s.Sentinels(ctx, name).Val() {
			answer.others = append(answer.others, net.JoinHostPort(other["ip"], other["port"]))
		}
	}
	switch master, err := s.GetMasterAddrByName(ctx, name).Result(); {
	case err != nil && !errors.Is(err, redis.Nil):
		answer.err = err
	case len(master) != 2:
		answer.err = fmt.Errorf("it knows no master named %q", name)
	default:
		answer.master = net.JoinHostPort(master[0], master[1])
	}
	return answer
}

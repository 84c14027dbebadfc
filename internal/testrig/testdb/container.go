package testdb

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"time"

	"github.com/moby/moby/api/types/container"
	"github.com/moby/moby/api/types/network"
	"github.com/testcontainers/testcontainers-go"
	"github.com/testcontainers/testcontainers-go/wait"
)

func (e *engine) startContainer() (dsn string, stop func() error, err error) {
	defer func() {
		// testcontainers panics on some machines that have no Docker.
		if r := recover(); r != nil {
			err = fmt.Errorf("testcontainers: %v", r)
		}
	}()
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Minute) // includes pulling the image
	defer cancel()

	image := cmp.Or(os.Getenv(e.env+"_IMAGE"), e.image)
	c, err := testcontainers.Run(ctx, image,
		testcontainers.WithEnv(e.imageEnv),
		testcontainers.WithCmd(e.imageArgs...),
		testcontainers.WithExposedPorts(e.imagePort),
		keepLocal(ctx, e.imagePort),
		// The images initialize with TCP off, so the port opens only for the final server.
		testcontainers.WithWaitStrategyAndDeadline(patience, wait.ForListeningPort(e.imagePort).WithStartupTimeout(patience)),
	)
	cancelSweep := func() {}
	stop = func() error {
		defer cancelSweep()
		return testcontainers.TerminateContainer(c, testcontainers.StopTimeout(0))
	}
	if err == nil {
		// The reaper does this too, but it is off where its image cannot be pulled.
		var cancel func()
		if cancel, err = atDeath(`docker rm --force --volumes "$0"`, c.GetContainerID()); err == nil {
			cancelSweep = cancel
		}
	}
	var addr string
	if err == nil {
		addr, err = c.PortEndpoint(ctx, e.imagePort, "")
	}
	if err == nil {
		err = e.await(e.adminDSN(addr), c.IsRunning)
	}
	if err != nil {
		return "", nil, errors.Join(fmt.Errorf("start %s: %w", image, err), stop())
	}
	return e.adminDSN(addr), stop, nil
}

// keepLocal publishes the port on loopback, since the server's password is no secret and Docker's
// default is every interface. A daemon on another host keeps that default, or it could not be reached.
func keepLocal(ctx context.Context, port string) testcontainers.CustomizeRequestOption {
	return func(request *testcontainers.GenericContainerRequest) error {
		provider, err := testcontainers.NewDockerProvider()
		if err != nil {
			return err
		}
		defer func() { _ = provider.Close() }()
		host, err := provider.DaemonHost(ctx)
		if err != nil || host != "localhost" && host != "127.0.0.1" {
			return err
		}
		request.HostConfigModifier = func(config *container.HostConfig) {
			config.PortBindings = network.PortMap{network.MustParsePort(port): {{HostIP: netip.MustParseAddr("127.0.0.1")}}}
		}
		return nil
	}
}

// Container runs a database server in a container, for testdb. It prints the server's address
// once the port is open, and removes the container when its standard input ends.
//
//	container -port 5432/tcp [-env NAME=value]... image [argument]...
//
// It is a module of its own, so that what testcontainers requires raises no user's versions.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"net/netip"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/moby/moby/api/types/container"
	"github.com/moby/moby/api/types/network"
	"github.com/testcontainers/testcontainers-go"
	"github.com/testcontainers/testcontainers-go/wait"
)

const (
	// startLimit includes pulling the image.
	startLimit = 5 * time.Minute
	portLimit  = 2 * time.Minute
)

func main() {
	env := map[string]string{}
	port := flag.String("port", "", "the server's port, such as 5432/tcp")
	flag.Func("env", "a variable of the server, as NAME=value", func(setting string) error {
		name, value, ok := strings.Cut(setting, "=")
		if !ok {
			return errors.New("want NAME=value")
		}
		env[name] = value
		return nil
	})
	flag.Parse()
	if *port == "" || flag.NArg() == 0 {
		fmt.Fprintln(os.Stderr, "container: a -port and an image are required")
		os.Exit(2)
	}

	// The input also ends if the tests are killed, and the container must go even then.
	signal.Ignore(syscall.SIGPIPE)
	ctx, cancel := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	go func() {
		defer cancel()
		_, _ = io.Copy(io.Discard, os.Stdin)
	}()
	if err := serve(ctx, flag.Arg(0), *port, env, flag.Args()[1:]); err != nil {
		fmt.Fprintln(os.Stderr, "container:", err)
		os.Exit(1)
	}
}

// serve keeps a container until ctx ends.
func serve(ctx context.Context, image, port string, env map[string]string, args []string) (err error) {
	defer func() {
		// testcontainers panics on some machines that have no Docker.
		if r := recover(); r != nil {
			err = fmt.Errorf("testcontainers: %v", r)
		}
	}()
	starting, cancel := context.WithTimeout(ctx, startLimit)
	defer cancel()
	c, err := testcontainers.Run(starting, image,
		testcontainers.WithEnv(env),
		testcontainers.WithCmd(args...),
		testcontainers.WithExposedPorts(port),
		keepLocal(starting, port),
		// The images initialize with TCP off, so the port opens only for the final server.
		testcontainers.WithWaitStrategyAndDeadline(portLimit, wait.ForListeningPort(port).WithStartupTimeout(portLimit)),
	)
	// The reaper does this too, but it is off where its image cannot be pulled.
	defer func() { err = errors.Join(err, testcontainers.TerminateContainer(c, testcontainers.StopTimeout(0))) }()
	if err != nil {
		return err
	}
	addr, err := c.PortEndpoint(starting, port, "")
	if err != nil {
		return err
	}
	fmt.Println(addr)
	<-ctx.Done()
	return nil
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

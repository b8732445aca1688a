// Command stumble is the gateway for tests, with a fault: it stops itself, by
// SIGSTOP, at the step of a take-over that its first argument names.
package main

import (
	"fmt"
	"os"
	"runtime"

	"golang.org/x/sys/unix"

	"github.com/linkset-gw/linkset/cli"
	"github.com/linkset-gw/linkset/handler/echo"
	"github.com/linkset-gw/linkset/internal/takeover"
)

func main() {
	if len(os.Args) > 1 {
		step := os.Args[1]
		os.Args = append(os.Args[:1], os.Args[2:]...)
		takeover.AtStep = func(at string) error {
			if at != step {
				return nil
			}
			fmt.Println("stumbled")
			// Sent to this thread, the signal takes effect before the call returns.
			runtime.LockOSThread()
			defer runtime.UnlockOSThread()
			return unix.Tgkill(os.Getpid(), unix.Gettid(), unix.SIGSTOP)
		}
	}
	cli.Main(cli.Handler("echo", echo.New()))
}

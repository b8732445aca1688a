package suite

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"os/exec"
	"slices"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/linkset-gw/linkset/internal/backend"
	"github.com/linkset-gw/linkset/internal/lab"
	"github.com/linkset-gw/linkset/io/link"
)

const childEnv = "LINKSET_SUITE_CHILD"

func TestMain(m *testing.M) {
	if k := os.Getenv(childEnv); k != "" {
		if err := obey(kind(k)); err != nil {
			fmt.Printf("failed (permission: %v): %v\n", errors.Is(err, os.ErrPermission), err)
		}
		return
	}
	m.Run()
}

// order is one step for a child process.
type order struct {
	Step   string
	Config link.Config
	State  []byte
	Files  int
	Ports  []uint16
}

// obey is the child's main function.
func obey(k kind) error {
	if err := unix.Setrlimit(unix.RLIMIT_MEMLOCK, &unix.Rlimit{}); err != nil {
		return err
	}
	var l link.Link
	for orders := json.NewDecoder(os.Stdin); ; {
		var o order
		err := orders.Decode(&o)
		switch o.Step {
		case "open":
			if l, err = k.open(o.Config); err == nil {
				err = l.Serve(ourPort)
			}
		case "adopt":
			parcel := &backend.Parcel{State: o.State}
			for i := range o.Files {
				parcel.Files = append(parcel.Files, os.NewFile(uintptr(3+i), "link"))
			}
			l, err = backend.Adopt(parcel)
			parcel.Close()
		case "serve":
			for _, port := range o.Ports {
				err = errors.Join(err, l.Serve(port))
			}
		case "resume":
			err = l.(backend.Portable).Resume(o.State)
		case "echo":
			for _, port := range l.Ports() {
				go func() {
					for batch := make([]link.Packet, link.Batch); ; {
						if echo(port, batch) == 0 {
							port.Wait(time.Second)
						}
					}
				}()
			}
		}
		if err != nil {
			return err
		}
		fmt.Println("did", o.Step)
	}
}

// echo sends back one batch of packets, and returns its size.
func echo(port link.Port, batch []link.Packet) int {
	n := port.Receive(batch)
	for i := range batch[:n] {
		var buffer []byte
		for buffer == nil {
			buffer = port.Buffer(len(batch[i].Data))
		}
		batch[i].Data = buffer[:copy(buffer, batch[i].Data)]
	}
	if n > 0 {
		port.Send(batch[:n])
	}
	return n
}

func (p *peer) echoed(data []byte) {
	p.t.Helper()
	p.send(data)
	p.expect(data)
}

// capabilities are those that the documentation asks for.
func (k kind) capabilities() map[string]uintptr {
	switch k {
	case overUDP:
		return nil
	case raw:
		return map[string]uintptr{"CAP_NET_RAW": unix.CAP_NET_RAW}
	}
	return map[string]uintptr{
		"CAP_NET_RAW": unix.CAP_NET_RAW, "CAP_NET_ADMIN": unix.CAP_NET_ADMIN, "CAP_BPF": unix.CAP_BPF, "CAP_IPC_LOCK": unix.CAP_IPC_LOCK,
	}
}

// child is this program run again as an unprivileged user.
type child struct {
	*lab.Process
	t      *testing.T
	orders io.Writer
}

func startChild(t *testing.T, h *lab.Host, k kind, capabilities map[string]uintptr, files []*os.File) *child {
	t.Helper()
	const nobody = 65534
	cmd := exec.Command("/proc/self/exe") // the program's directory is closed to other users
	cmd.Env, cmd.ExtraFiles = append(os.Environ(), childEnv+"="+string(k)), files
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Credential:  &syscall.Credential{Uid: nobody, Gid: nobody},
		AmbientCaps: slices.Collect(maps.Values(capabilities)),
	}
	orders, err := cmd.StdinPipe()
	must(t, err)
	return &child{h.StartCmd(cmd), t, orders}
}

func (c *child) ask(o order) { must(c.t, json.NewEncoder(c.orders).Encode(o)) }

func (c *child) do(o order) {
	c.t.Helper()
	c.ask(o)
	c.Expect("^did " + o.Step)
}

package admin

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	systemDir = "/run/linkset"
	// maxPath is the room in a sockaddr_un.
	maxPath = 107
	// lockTimeout bounds the wait for another gateway to finish Listen.
	lockTimeout = time.Second
)

// socketName differs between network namespaces, which often share /run.
func socketName() string {
	var ns unix.Stat_t
	if unix.Stat("/proc/thread-self/ns/net", &ns) != nil {
		return "admin.sock"
	}
	return fmt.Sprintf("net-%d.sock", ns.Ino)
}

func userDir() string { return filepath.Join(os.TempDir(), fmt.Sprintf("linkset-%d", os.Geteuid())) }

// DefaultPath is where a gateway of this user, in this network namespace,
// listens unless told otherwise.
func DefaultPath() string {
	if unix.Access(systemDir, unix.W_OK) == nil || unix.Access(filepath.Dir(systemDir), unix.W_OK) == nil {
		return filepath.Join(systemDir, socketName())
	}
	return filepath.Join(userDir(), socketName())
}

// FindPath is where a client looks for a gateway unless told otherwise: this
// user's own if there is one, and else the system's.
func FindPath() string {
	own := DefaultPath()
	system := filepath.Join(systemDir, socketName())
	if _, err := os.Lstat(own); err == nil && checkDir(filepath.Dir(own)) == nil {
		return own
	}
	return system
}

// checkDir refuses a default directory under /tmp that another user made first.
func checkDir(dir string) error {
	var st unix.Stat_t
	if dir == userDir() && unix.Lstat(dir, &st) == nil && int(st.Uid) != os.Geteuid() {
		return fmt.Errorf("%s belongs to another user", dir)
	}
	return nil
}

// Listen opens a socket that only its owner and group can use. It replaces a
// socket file that nobody answers on. Closing the listener removes the file.
func Listen(path string) (*net.UnixListener, error) {
	l, err := listen(path)
	if errors.Is(err, errLive) {
		return nil, fmt.Errorf("admin socket %s: %w (stop it, or give this one another path with --admin)", path, err)
	} else if err != nil {
		return nil, fmt.Errorf("admin socket %s: %w (choose another path with --admin, or use --admin off)", path, cause(err))
	}
	return l, nil
}

var errLive = errors.New("another gateway is running behind it")

func listen(path string) (*net.UnixListener, error) {
	if len(path) > maxPath {
		return nil, fmt.Errorf("the path is longer than %d bytes", maxPath)
	}
	if path[0] == '@' {
		return nil, errors.New("an abstract socket would be open to every user")
	}
	dir := filepath.Dir(path)
	if err := errors.Join(os.MkdirAll(dir, 0o755), checkDir(dir)); err != nil {
		return nil, err
	}
	defer lockDir(dir)()
	if err := removeStale(path); err != nil {
		return nil, err
	}
	// The file takes its mode from the socket, so it is never open to others.
	config := net.ListenConfig{Control: func(_, _ string, c syscall.RawConn) (err error) {
		return errors.Join(c.Control(func(fd uintptr) { err = unix.Fchmod(int(fd), 0o660) }), err)
	}}
	l, err := config.Listen(context.Background(), "unix", path)
	if err != nil {
		return nil, err
	}
	if err := os.Chmod(path, 0o660); err != nil { // the umask may have taken the group's access
		return nil, errors.Join(err, l.Close())
	}
	return l.(*net.UnixListener), nil
}

// lockDir keeps two gateways that start together from both finding the socket
// stale. Anyone who can read the directory can hold its lock, so it is not
// waited for long.
func lockDir(dir string) (unlock func()) {
	f, err := os.Open(dir)
	if err != nil {
		return func() {}
	}
	for start := time.Now(); unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB) == unix.EWOULDBLOCK && time.Since(start) < lockTimeout; {
		time.Sleep(time.Millisecond)
	}
	return func() { _ = f.Close() }
}

func removeStale(path string) error {
	info, err := os.Lstat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	if info.Mode().Type() != fs.ModeSocket {
		return errors.New("a file that is not a socket is in the way")
	}
	conn, err := net.Dial("unix", path)
	switch {
	case err == nil:
		_ = conn.Close()
		return errLive
	case errors.Is(err, unix.ECONNREFUSED):
		return os.Remove(path)
	}
	return err
}

// cause strips the operation and the path, which our own messages give.
func cause(err error) error {
	if errno := syscall.Errno(0); errors.As(err, &errno) {
		return errno
	}
	return err
}

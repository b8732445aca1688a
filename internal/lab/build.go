package lab

import (
	"crypto/sha256"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"

	"golang.org/x/sys/unix"
)

var moduleRoot = sync.OnceValues(func() (string, error) {
	out, err := exec.Command("go", "list", "-m", "-f", "{{.Dir}}").Output()
	return strings.TrimSpace(string(out)), err
})

// Root returns the top directory of the checkout.
func Root(t T) string {
	t.Helper()
	root, err := moduleRoot()
	check(t, "find the module (run this inside the checkout, with go on PATH)", err)
	return root
}

// GatewayBinary returns the path of the gateway, built from this checkout.
func GatewayBinary(t T) string {
	t.Helper()
	return Build(t, "./cmd/gateway")
}

// Build returns the path of a main package's program, which is built once in a
// process. The package's directory is relative to [Root].
func Build(t T, dir string) string {
	t.Helper()
	dir = filepath.Join(Root(t), dir)
	return buildOnce(t, dir, filepath.Base(dir), func(path string) *exec.Cmd {
		cmd := exec.Command("go", "build", "-buildvcs=false", "-ldflags=-w", "-o", path, ".")
		cmd.Dir, cmd.Env = dir, append(os.Environ(), "CGO_ENABLED=0")
		return cmd
	})
}

var built sync.Map // from the key of buildOnce to a func() (string, error)

// buildOnce runs the command, if there is one, that makes a program. Programs
// stay in the user's cache, in a directory for each key, so that the next
// process finds them up to date.
func buildOnce(t T, key, name string, command func(path string) *exec.Cmd) string {
	t.Helper()
	once, _ := built.LoadOrStore(key, sync.OnceValues(func() (string, error) {
		cache, err := os.UserCacheDir()
		if err != nil {
			cache = os.TempDir()
		}
		dir := filepath.Join(cache, "linkset-lab", fmt.Sprintf("%.8x", sha256.Sum256([]byte(key))))
		if err := os.MkdirAll(dir, 0o755); err != nil {
			return "", err
		}
		lock, err := os.Open(dir)
		if err != nil {
			return "", err
		}
		defer lock.Close()
		if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX); err != nil {
			return "", err
		}
		path := filepath.Join(dir, name)
		if cmd := command(path); cmd != nil {
			if out, err := cmd.CombinedOutput(); err != nil {
				return "", fmt.Errorf("%w\n%s", err, out)
			}
		}
		return path, nil
	}))
	path, err := once.(func() (string, error))()
	check(t, "build "+name, err)
	return path
}

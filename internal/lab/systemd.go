package lab

import (
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// System is a running systemd, as PID 1 of namespaces of its own. Its root is a
// throw-away overlay of this machine's, so packages can be installed in it. It has
// a host's network, runs no service but the journal, and cannot see the checkout.
type System struct {
	t    T
	init *Process
}

// systemScript takes an empty directory, the directory to show at /mnt, and the
// checkout. It removes files only after pivot_root, when no path leads outside.
const systemScript = `
mount -t tmpfs none "$1"
cd "$1"
mkdir upper work root
mount -t overlay -o lowerdir=/,upperdir=upper,workdir=work none root
cd root
[ ! -d "./$3" ] || mount -t tmpfs none "./$3"
mount -o bind,ro "$2" mnt
for dir in dev run; do mount -t tmpfs -o mode=755 none $dir; done
mount -t tmpfs none tmp
cp -a /dev/null /dev/zero /dev/full /dev/random /dev/urandom /dev/tty dev
mkdir dev/pts
mount -t devpts -o newinstance,ptmxmode=666 none dev/pts
ln -s pts/ptmx dev/ptmx
ln -s /proc/self/fd dev/fd
mount -t proc none proc
mount -o bind,ro proc/sys proc/sys
mount -t sysfs none sys
mount -o remount,bind,ro sys
mount -t cgroup2 none sys/fs/cgroup
pivot_root . .
umount -l .
cd /
rm -rf /etc/systemd/system/* /lib/systemd/system/*.wants /lib/systemd/system-generators /etc/machine-id \
	/usr/sbin/policy-rc.d /etc/dpkg/dpkg.cfg.d/* /var/lib/man-db/auto-update
systemd-machine-id-setup
mkdir /lib/systemd/system/sysinit.target.wants
ln -s ../systemd-journald.service /lib/systemd/system/sysinit.target.wants
exec setpriv --bounding-set -sys_time,-sys_module,-sys_rawio,-syslog /lib/systemd/systemd --unit=multi-user.target
`

const systemPath = "PATH=/usr/sbin:/usr/bin:/sbin:/bin"

// BootSystemd starts systemd in the host, with a directory read-only at /mnt.
func (h *Host) BootSystemd(shared string) *System {
	t := h.t
	t.Helper()
	NeedProgram(t, "systemctl", "systemd")
	group := newCgroup(t)
	cmd := exec.Command("unshare", "--cgroup", "sh", "-ec", systemScript, "sh", t.TempDir(), shared, Root(t))
	cmd.Env = []string{systemPath, "container=linkset-lab"}
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  unix.CLONE_NEWPID | unix.CLONE_NEWNS | unix.CLONE_NEWUTS | unix.CLONE_NEWIPC,
		UseCgroupFD: true, CgroupFD: int(group.Fd()),
	}
	s := &System{t, h.StartCmd(cmd)}
	Wait(t, "systemd to boot", func() bool {
		if s.init.Exited() {
			t.Fatalf("systemd did not boot")
		}
		if name, _ := os.ReadFile("/proc/" + strconv.Itoa(s.init.PID()) + "/comm"); string(name) != "systemd\n" {
			return false
		}
		_, ok := s.Try("systemctl is-active multi-user.target")
		return ok
	})
	t.Cleanup(func() {
		if t.Failed() {
			journal, _ := s.Try("journalctl --no-hostname -o short-precise -n 100")
			t.Logf("journal:\n%s", journal)
		}
	})
	return s
}

// newCgroup makes a version 2 control group below this process's own.
func newCgroup(t T) *os.File {
	t.Helper()
	groups, err := os.ReadFile("/proc/self/cgroup")
	check(t, "own control group", err)
	_, own, _ := strings.Cut(string(groups), "0::")
	for _, top := range []string{"/sys/fs/cgroup", "/sys/fs/cgroup/unified"} {
		var info unix.Statfs_t
		if unix.Statfs(top, &info) != nil || info.Type != unix.CGROUP2_SUPER_MAGIC {
			continue
		}
		dir, err := os.MkdirTemp(filepath.Join(top, strings.TrimSpace(own)), "linkset-lab-")
		if err != nil {
			break
		}
		t.Cleanup(func() { Wait(t, dir+" to empty", func() bool { return removeCgroup(dir) }) })
		f, err := os.Open(dir)
		check(t, "control group", err)
		t.Cleanup(func() { _ = f.Close() })
		return f
	}
	Missing(t, "needs a writable cgroup2 file system, to boot systemd")
	return nil
}

func removeCgroup(dir string) bool {
	entries, _ := os.ReadDir(dir)
	for _, e := range slices.DeleteFunc(entries, func(e fs.DirEntry) bool { return !e.IsDir() }) {
		removeCgroup(filepath.Join(dir, e.Name()))
	}
	return unix.Rmdir(dir) == nil
}

// For returns the same system for a subtest, as [Host.For] does.
func (s *System) For(t T) *System { return &System{t, s.init} }

// Try runs a bash script as root in the system, and returns its output, trimmed,
// and whether it succeeded.
func (s *System) Try(script string) (string, bool) {
	s.t.Helper()
	cmd := exec.Command("nsenter", "--all", "--target", strconv.Itoa(s.init.PID()), "bash", "-eo", "pipefail", "-c", script)
	cmd.Env = []string{systemPath, "LANG=C.UTF-8"}
	p := StartLocal(s.t, cmd)
	p.quiet = true
	code := p.Wait()
	return strings.TrimSpace(p.Output()), code == 0
}

// Run is [System.Try] for a script that must succeed.
func (s *System) Run(script string) string {
	s.t.Helper()
	out, ok := s.Try(script)
	if !ok {
		s.t.Fatalf("%s: failed:\n%s", script, out)
	}
	return out
}

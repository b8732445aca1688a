package e2e_test

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/linkset-gw/linkset/internal/admin"
	"github.com/linkset-gw/linkset/internal/lab"
)

// packageRun runs a command at the top of the checkout. It may have much to
// compile, so only the test's own deadline bounds it.
func packageRun(t *testing.T, program string, args ...string) string {
	t.Helper()
	cmd := exec.Command(program, args...)
	cmd.Dir = lab.Root(t)
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, out)
	}
	return string(out)
}

// packageBuild runs make deb and returns the package's file name in dir.
func packageBuild(t *testing.T, dir, version, arch string) string {
	t.Helper()
	lab.NeedProgram(t, "dpkg-deb", "dpkg")
	packageRun(t, lab.NeedProgram(t, "make", "make"), "deb", "DEB_DIR="+dir, "VERSION="+version, "DEB_ARCHS="+arch)
	return fmt.Sprintf("linkset_%s_%s.deb", version, arch)
}

// packageCapabilities are all that a gateway on AF_XDP gets.
var packageCapabilities = map[string]int{
	"net_raw": unix.CAP_NET_RAW, "net_admin": unix.CAP_NET_ADMIN, "bpf": unix.CAP_BPF, "ipc_lock": unix.CAP_IPC_LOCK,
}

// packageEffective is how /proc/PID/status shows a process that has just those,
// and can gain no more.
func packageEffective() string {
	mask := 0
	for _, bit := range packageCapabilities {
		mask |= 1 << bit
	}
	return fmt.Sprintf("CapEff:\t%016x\nCapBnd:\t%016[1]x", mask)
}

// packageService is linkset.service under a real systemd.
type packageService struct {
	*lab.System
	t *testing.T
}

func (s packageService) want(script string, texts ...string) {
	s.t.Helper()
	out := s.Run(script)
	for _, text := range texts {
		if !strings.Contains(out, text) {
			s.t.Fatalf("%s: want %q in:\n%s", script, text, out)
		}
	}
}

func (s packageService) show(property string) string {
	s.t.Helper()
	return s.Run("systemctl show linkset --value -p " + property)
}

func (s packageService) status() (status admin.Status) {
	s.t.Helper()
	if err := json.Unmarshal([]byte(s.Run("gateway status --json")), &status); err != nil {
		s.t.Fatal(err)
	}
	return status
}

// serves checks that the unit's main process is a gateway of a version, on
// AF_XDP, confined, and never restarted.
func (s packageService) serves(version string) {
	s.t.Helper()
	g := s.status().Gateway
	if pid := s.show("MainPID"); fmt.Sprint(g.PID) != pid || g.Version != version || g.IO != "afxdp" {
		s.t.Fatalf("want version %s on afxdp in process %s, have %+v", version, pid, g)
	}
	s.want("systemctl show linkset", "\nSubState=running\n", "\nNRestarts=0\n")
	s.want(fmt.Sprintf("cat /proc/%d/{status,cgroup}", g.PID), "Uid:\t"+strings.Repeat(s.Run("id -u linkset")+"\t", 3),
		packageEffective(), "PPid:\t1\n", "NoNewPrivs:\t1", "Seccomp:\t2", "/linkset.service")
}

const packageConfig = "/etc/linkset/gateway.yaml"

// configure writes the config of an echo, with more lines.
func (s packageService) configure(lines ...string) {
	s.t.Helper()
	s.Run(fmt.Sprintf(`cat >%s <<-END
		version: 1
		interfaces: [eth1]
		profile: signaling
		sctp: {association-max-retrans: %d}
		listeners: [{port: %d, handler: echo}]
		%s
		%s
		END`, packageConfig, patientRetrans, echoPort, anyTestHost, strings.Join(lines, "\n")))
}

// The steps follow one installation from its first day to its last.
func TestPackageUnderSystemd(t *testing.T) {
	t.Parallel()
	near, far := lab.Pair(t, lab.Wire{})
	lab.NeedProgram(t, "adduser", "adduser")
	dist := t.TempDir()
	system := near.BootSystemd(dist)
	install := func(version string) string { return "dpkg -i /mnt/" + packageBuild(t, dist, version, runtime.GOARCH) }
	first, second := install("1.0.0"), install("1.0.1")
	step := func(name string, f func(*testing.T, packageService)) {
		if !t.Run(name, func(t *testing.T) { f(t, packageService{system.For(t), t}) }) {
			t.FailNow()
		}
	}

	step("installs and waits to be enabled", func(t *testing.T, s packageService) {
		s.want(first, "systemctl enable --now linkset")
		s.want("systemctl show linkset", "ActiveState=inactive", "UnitFileState=disabled")
		s.want("stat -c '%U %G %a' "+packageConfig, "root linkset 640")
		s.want("zcat /usr/share/man/man8/gateway.8.gz", `.TH "GATEWAY" 8 "" "Linkset 1.0.0"`)
		s.want(". /usr/share/bash-completion/completions/gateway; complete -p gateway", "__start_gateway")
		s.Run("systemd-analyze security --threshold=30 linkset")
		if out := s.Run("systemd-analyze verify --man=no linkset.service; dpkg --verify linkset"); out != "" {
			t.Error(out)
		}
	})
	step("needs each capability", packageNeedsEachCapability)
	step("starts as shipped", func(_ *testing.T, s packageService) {
		s.Run("gateway check --host " + packageConfig + "; systemctl enable --now linkset")
		s.serves("1.0.0")
	})
	step("admits its group alone to the admin socket", func(t *testing.T, s packageService) {
		const asNobody = "setpriv --reuid nobody --regid nogroup "
		s.want(asNobody+"--groups linkset gateway status", "afxdp")
		s.want("! "+asNobody+"--clear-groups gateway status", "permission denied")
	})
	step("reloads", func(_ *testing.T, s packageService) {
		s.configure()
		s.Run("systemctl reload linkset")
	})

	peer := far.StartPeer(trickle(lab.Gateway4, 120, 3000))
	peer.Advance(50)
	step("fails a bad reload and serves on", func(_ *testing.T, s packageService) {
		s.configure("shard: 1")
		s.Run("! systemctl reload linkset")
		s.serves("1.0.0")
		s.configure()
	})
	step("serves on when the new version cannot take over", func(_ *testing.T, s packageService) {
		s.configure("io: raw")
		s.want(second, "the old one is still serving")
		s.want("journalctl --sync; journalctl -u linkset", "io: a take-over cannot change")
		s.serves("1.0.0")
		s.configure("# the operator's own")
	})
	step("upgrades by take-over", func(_ *testing.T, s packageService) {
		s.Run("systemctl reload linkset")
		s.serves("1.0.1")
		for _, to := range [][2]string{{first, "1.0.0"}, {second, "1.0.1"}} {
			s.Run(to[0])
			s.serves(to[1])
		}
		s.want("cat "+packageConfig, "the operator's own")
		pid := s.show("MainPID")
		s.Run("systemctl reload linkset; test $(cat /sys/fs/cgroup/system.slice/linkset.service/cgroup.procs) = " + pid)
	})
	step("feeds the watchdog after a take-over", func(t *testing.T, s packageService) {
		fed := s.show("WatchdogTimestampMonotonic")
		lab.Wait(t, "a sign of life", func() bool { return s.show("WatchdogTimestampMonotonic") != fed })
	})
	peer.Advance(50)
	finish(peer) // so one association lasted through all that, and lost nothing

	step("shuts associations down when stopped", func(t *testing.T, s packageService) {
		o := burst(lab.Gateway4, 10)
		o.Hold = true
		held := far.For(t).StartPeer(o)
		held.Expect("^holding")
		s.want("systemctl stop linkset; systemctl show linkset", "\nResult=success\n")
		held.Finish()
	})
	step("is restarted by the watchdog when it hangs", func(t *testing.T, s packageService) {
		s.Run(`mkdir /run/systemd/system/linkset.service.d
			printf '[Service]\nWatchdogSec=4s\n' >/run/systemd/system/linkset.service.d/quick.conf
			systemctl daemon-reload; systemctl start linkset; systemctl kill -s STOP linkset
			rm -r /run/systemd/system/linkset.service.d; systemctl daemon-reload`)
		lab.Wait(t, "a restart", func() bool { return s.show("NRestarts") == "1" && s.show("SubState") == "running" })
		s.want("journalctl --sync; journalctl -u linkset", "Watchdog timeout")
		far.For(t).StartPeer(burst(lab.Gateway4, 10)).Finish()
	})
	step("is removed, then purged", func(_ *testing.T, s packageService) {
		s.Run("dpkg -r linkset; test ! -e /proc/" + s.show("MainPID"))
		s.want("cat "+packageConfig, "the operator's own")
		s.Run(`dpkg -P linkset; test -z "$(find /etc /usr/libexec -name '*linkset*')"`)
	})
}

// packageNeedsEachCapability starts the installed gateway without each in turn.
func packageNeedsEachCapability(t *testing.T, s packageService) {
	for without := range packageCapabilities {
		list := "-all"
		for name := range packageCapabilities {
			if name != without {
				list += ",+" + name
			}
		}
		s.want(fmt.Sprintf(`ulimit -l 8192; ! timeout %v setpriv --reuid linkset --regid linkset --clear-groups --inh-caps %s --ambient-caps %[2]s \
			gateway --iface eth1 --io afxdp --admin off --metrics off`, lab.Patience.Seconds(), list), "CAP_"+strings.ToUpper(without))
	}
}

func TestPackageForTheOtherArchitecture(t *testing.T) {
	t.Parallel()
	arch, emulator := "arm64", "qemu-aarch64-static"
	if runtime.GOARCH == arch {
		arch, emulator = "amd64", "qemu-x86_64-static"
	}
	emulator = lab.NeedProgram(t, emulator, "qemu-user-static")
	if !lab.Full() {
		t.Skip("compiles everything once more: set LINKSET_FULL=1")
	}
	dir := t.TempDir()
	deb := filepath.Join(dir, packageBuild(t, dir, "1.0.0", arch))
	packageRun(t, "dpkg-deb", "--extract", deb, dir)
	out := packageRun(t, "dpkg-deb", "--field", deb, "Architecture") + packageRun(t, emulator, filepath.Join(dir, "usr/bin/gateway"), "version")
	if !strings.HasPrefix(out, arch+"\ngateway: Linkset 1.0.0,") || !strings.HasSuffix(out, "linux/"+arch+"\n") {
		t.Errorf("the package and its program say:\n%s", out)
	}
}

// The copy has what git tracks, and PATH has Go alone.
func TestInstallFromAFreshCloneWithNoCCompiler(t *testing.T) {
	t.Parallel()
	root, clone, bin := lab.Root(t), t.TempDir(), t.TempDir()
	if _, err := os.Stat(filepath.Join(root, ".git")); err != nil {
		t.Skip("needs a git checkout, to tell what a clone would have")
	}
	packageRun(t, "bash", "-eo", "pipefail", "-c", `git ls-files -z | tar --null -T - --ignore-failed-read -c | tar -xC "$0"`, clone)
	goBin := filepath.Join(strings.TrimSpace(packageRun(t, "go", "env", "GOROOT")), "bin")
	packageRun(t, "env", "-C", clone, "-u", "CGO_ENABLED", "-u", "CC", "PATH="+goBin, "GOBIN="+bin, "go", "install", "./cmd/gateway")
	if out := packageRun(t, filepath.Join(bin, "gateway"), "version"); !strings.Contains(out, "Linkset") {
		t.Errorf("gateway version: %s", out)
	}
}

// dpkg upgrades only to a version that it sorts later.
func TestPackageVersionsRiseWithHistory(t *testing.T) {
	t.Parallel()
	lab.NeedProgram(t, "dpkg", "dpkg")
	lab.NeedProgram(t, "git", "git")
	versions := strings.Fields(packageRun(t, "bash", "-ec", `version=$PWD/deploy/debian/version; cd "$0"; $version
		export GIT_CONFIG_GLOBAL=/dev/null; git init -q -b main
		commit() { git -c user.name=test -c user.email=test@example.invalid commit -q --allow-empty -m change; }
		for tag in "" "" v1.0.0-rc1 "" v1.0.0 "" "" v1.0.1; do commit; [ -z "$tag" ] || git tag $tag; $version; done`, t.TempDir()))
	if len(versions) != 9 || !slices.Contains(versions, "1.0.0") {
		t.Fatalf("versions %q", versions)
	}
	for i := range len(versions) - 1 {
		packageRun(t, "dpkg", "--compare-versions", versions[i], "lt", versions[i+1])
	}
}

package e2e_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/goccy/go-yaml"
	"golang.org/x/sys/unix"

	"github.com/linkset-gw/linkset/internal/lab"
)

type packageProbe struct {
	HTTPGet struct{ Path, Port string } `yaml:"httpGet"`
}

// packageContainer is the part of the DaemonSet that decides whether it runs.
type packageContainer struct {
	Args  []string
	Ports []struct {
		Name   string
		Number int `yaml:"containerPort"`
	}
	Startup  packageProbe `yaml:"startupProbe"`
	Live     packageProbe `yaml:"livenessProbe"`
	Ready    packageProbe `yaml:"readinessProbe"`
	Security struct {
		Capabilities struct{ Add []string }
	} `yaml:"securityContext"`
	Mounts []struct {
		Path string `yaml:"mountPath"`
	} `yaml:"volumeMounts"`
}

// packagePodScript takes a directory, the program, its place in the image, the
// config's text, the mount points of config and socket, and capsh's arguments.
const packagePodScript = `
mount -t tmpfs none "$1"
cd "$1"
mkdir proc sys dev
install -D "$2" ".$3"
mkdir -p ".$5" ".$6"
printf %s "$4" >".$5/gateway.yaml"
cp -a /dev/null dev
mount -t proc none proc
mount -o bind,ro /sys sys
mount -t tmpfs none ".$6"
mount -o remount,ro .
shift 6
exec "$@"
`

// No container runtime takes part: the gateway is alone in a read-only root, as in
// the image, with the DaemonSet's config, arguments and capabilities.
func TestDaemonSetRunsInAnEmptyRoot(t *testing.T) {
	t.Parallel()
	near, far := lab.Pair(t, lab.Wire{})
	capsh := lab.NeedProgram(t, "capsh", "libcap2-bin")
	var configMap struct{ Data map[string]string }
	var daemonSet struct {
		Spec struct {
			Template struct {
				Spec struct{ Containers []packageContainer }
			}
		}
	}
	first, second, _ := strings.Cut(string(packageRead(t, "deploy/kubernetes/daemonset.yaml")), "\n---\n")
	if err := errors.Join(yaml.Unmarshal([]byte(first), &configMap), yaml.Unmarshal([]byte(second), &daemonSet)); err != nil {
		t.Fatal(err)
	}
	c := daemonSet.Spec.Template.Spec.Containers[0]
	entry := regexp.MustCompile(`ENTRYPOINT \["(.*)"\]`).FindStringSubmatch(string(packageRead(t, "deploy/Dockerfile")))[1]

	var drop []string
	for bit := 0; unix.Prctl(unix.PR_CAPBSET_READ, uintptr(bit), 0, 0, 0) == nil; bit++ {
		if !slices.ContainsFunc(c.Security.Capabilities.Add, func(name string) bool {
			kept, ok := packageCapabilities[strings.ToLower(name)]
			return ok && kept == bit
		}) {
			drop = append(drop, strconv.Itoa(bit))
		}
	}
	args := []string{"-ec", packagePodScript, "sh", t.TempDir(), lab.GatewayBinary(t), entry, configMap.Data["gateway.yaml"],
		c.Mounts[0].Path, c.Mounts[1].Path, capsh, "--chroot=.", "--drop=" + strings.Join(drop, ","), "--no-new-privs", "--shell=" + entry, "--"}
	for _, arg := range c.Args {
		args = append(args, strings.ReplaceAll(arg, "$(POD_IP)", lab.Gateway4))
	}
	g := near.Start("sh", args...)
	g.Expect(`"msg":"ready".*"io":"afxdp"`)
	if status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", g.PID())); !strings.Contains(string(status), packageEffective()) {
		t.Errorf("want %s in:\n%s", packageEffective(), status)
	}

	client := http.Client{Timeout: lab.Patience}
	for _, probe := range []packageProbe{c.Startup, c.Live, c.Ready} {
		if probe.HTTPGet.Port != c.Ports[0].Name {
			t.Fatalf("a probe uses the unknown port %q", probe.HTTPGet.Port)
		}
		address := fmt.Sprint(lab.Gateway4, ":", c.Ports[0].Number)
		var conn net.Conn
		far.Do(func() (err error) {
			conn, err = net.DialTimeout("tcp", address, lab.Patience)
			return err
		})
		client.Transport = &http.Transport{DisableKeepAlives: true, DialContext: func(context.Context, string, string) (net.Conn, error) { return conn, nil }}
		resp, err := client.Get("http://" + address + probe.HTTPGet.Path)
		if err != nil {
			t.Fatal(err)
		}
		if _ = resp.Body.Close(); resp.StatusCode != http.StatusOK {
			t.Errorf("%s: %s", probe.HTTPGet.Path, resp.Status)
		}
	}
	far.AddAddrs("eth1", "192.0.2.10/24") // the ConfigMap's msc
	far.StartPeer(lab.PeerOptions{Connect: lab.Gateway4, Port: 2905, Bind: []string{"192.0.2.10"}, Echo: true}).Expect("^up")
	// This is what kubectl exec does.
	near.Run(lab.NeedProgram(t, "chroot", "coreutils"), fmt.Sprintf("/proc/%d/root", g.PID()), entry, "status")
	if code := g.Stop(); code != 0 {
		t.Errorf("exit code %d", code)
	}
}

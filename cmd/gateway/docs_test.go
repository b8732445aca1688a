package main

import (
	"encoding"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/linkset-gw/linkset/core/assoc"
	"github.com/linkset-gw/linkset/handler/m3ua"
	"github.com/linkset-gw/linkset/handler/nats"
	"github.com/linkset-gw/linkset/internal/config"
	"github.com/linkset-gw/linkset/internal/lab"
	"github.com/linkset-gw/linkset/internal/metrics"
	"github.com/linkset-gw/linkset/internal/yamlfile"
)

func docs(t *testing.T, pages ...string) (text string) {
	for _, page := range pages {
		data, err := os.ReadFile("../../docs/" + page + ".md")
		must(t, err)
		text += string(data)
	}
	return text
}

// found returns the first group of each match, of which there must be one.
func found(t *testing.T, pattern, text string) (words []string) {
	t.Helper()
	for _, m := range regexp.MustCompile("(?m)"+pattern).FindAllStringSubmatch(text, -1) {
		words = append(words, m[1])
	}
	if len(words) == 0 {
		t.Fatalf("nothing matches %q in:\n%s", pattern, text)
	}
	return words
}

// documented wants each word in code type, alone or as a part of a longer phrase.
func documented(t *testing.T, words []string, pages ...string) {
	t.Helper()
	code := "`" + strings.Join(found(t, "`([^`\n]+)`", docs(t, pages...)), "`") + "`"
	for _, word := range words {
		if !regexp.MustCompile(`[^\w-]` + regexp.QuoteMeta(word) + `[^\w-]`).MatchString(code) {
			t.Errorf("%s is not in docs %v", word, pages)
		}
	}
}

func TestEveryCommandAndFlagIsDocumented(t *testing.T) {
	t.Parallel()
	help, man := run(t, "--help"), strings.ReplaceAll(run(t, "man"), `\-`, "-")
	matches(t, help, `^Examples:`, `^  gateway --iface eth1$`)
	flags := func(help string) []string {
		return slices.DeleteFunc(found(t, `^ +(?:-\w, )?(--[\w-]+) .*  `, help), func(f string) bool { return f == "--help" || f == "--version" })
	}
	documented(t, flags(help), "configuration")
	for _, name := range found(t, `^  ([a-z-]+)  +[A-Z]`, help) {
		documented(t, []string{"gateway " + name}, "operations")
		if name != "help" {
			own := flags(run(t, name, "--help"))
			documented(t, own, "operations", "configuration")
			for _, word := range append(own, "gateway "+name) {
				matches(t, man, word+`\b`)
			}
		}
	}
}

func TestHelpersForTheShell(t *testing.T) {
	t.Parallel()
	matches(t, run(t, "version"), `^gateway: Linkset \S+, go1\.`)
	matches(t, run(t, "completion", "bash"), `^ +complete .* gateway$`)
	matches(t, run(t, "__complete", "--io", ""), `^afxdp$`)
	matches(t, run(t, "__complete", "--iface", ""), `^lo$`)
	groff := exec.Command(lab.NeedProgram(t, "groff", "groff-base"), "-man", "-Tascii", "-ww", "-z")
	groff.Stdin = strings.NewReader(run(t, "man"))
	if out, err := groff.CombinedOutput(); err != nil || len(out) > 0 {
		t.Errorf("groff on the manual page: %v\n%s", err, out)
	}
}

func keys(t reflect.Type) (all []string) {
	switch t.Kind() {
	case reflect.Pointer, reflect.Slice, reflect.Map:
		return keys(t.Elem())
	case reflect.Struct:
		for _, f := range yamlfile.Fields(t) {
			if !reflect.PointerTo(t).Implements(reflect.TypeFor[encoding.TextUnmarshaler]()) {
				all = append(append(all, f.Key), keys(f.Type)...)
			}
		}
	}
	return all
}

func TestEveryKeyIsDocumented(t *testing.T) {
	t.Parallel()
	documented(t, keys(reflect.TypeFor[config.File]()), "configuration")
	documented(t, keys(reflect.TypeFor[m3ua.Config]()), "m3ua")
	documented(t, keys(reflect.TypeFor[nats.Config]()), "nats")
}

func TestDocumentedDefaultsAreTheProfiles(t *testing.T) {
	t.Parallel()
	text := docs(t, "configuration")
	for column, want := range []assoc.Params{assoc.RFCParams(), assoc.SignalingParams()} {
		file := "version: 1\nsctp:\n"
		for _, key := range keys(reflect.TypeFor[config.Params]()) {
			file += fmt.Sprintf("  %s: %s\n", key, found(t, fmt.Sprintf("^\\| `%s` (?:\\| \\S+ ){%d}\\| (\\S+) ", key, column), text)[0])
		}
		f, err := config.Parse("the table", []byte(file), nil)
		must(t, err)
		for field, value := range reflect.ValueOf(f.Params).Fields() {
			if actual := reflect.ValueOf(want).FieldByName(field.Name); actual.Int() != value.Elem().Int() {
				t.Errorf("profile %d has %s %v, and the docs say %v", column, field.Name, actual, value.Elem())
			}
		}
	}
}

func TestEveryMetricIsDocumented(t *testing.T) {
	t.Parallel()
	relay, err := m3ua.New(m3ua.Config{})
	must(t, err)
	bridge, err := nats.New(nats.Config{Gateway: "g"})
	must(t, err)
	descs := make(chan *prometheus.Desc, 1000)
	for _, c := range []prometheus.Collector{metrics.NewCollector(nil), relay, bridge} {
		c.Describe(descs)
	}
	close(descs)
	var names []string
	for d := range descs {
		names = append(names, found(t, `fqName: "(\w+)"`, d.String())...)
	}
	documented(t, names, "metrics", "nats")
	for _, name := range found(t, `\b(linkset_\w*[a-z])\b`, docs(t, "metrics", "operations")) {
		if !slices.Contains(names, name) {
			t.Errorf("the docs name %s, which does not exist", name)
		}
	}
	reasons := `^linkset_(?:drops|link_events)_total{.*(?:reason|event)="(\w+)"`
	documented(t, found(t, reasons, start(t, "").scrape()), "metrics", "io")
	t.Run("afxdp", func(t *testing.T) {
		host := lab.Isolate(t)
		if host == nil {
			return
		}
		lab.Connect(lab.End{Host: host, Name: "eth1", Addrs: []string{"192.0.2.1/24"}}, lab.End{Host: lab.NewHost(t, "far"), Name: "eth1"}, lab.Wire{})
		scrape := start(t, "", "--io", "afxdp", "--iface", "eth1").scrape()
		matches(t, scrape, `reason="ring_full"`, `event="xdp_steered"`, `^linkset_xdp_frames [1-9]`)
		documented(t, found(t, reasons, scrape), "metrics", "io")
	})
}

func TestEveryExampleLoads(t *testing.T) {
	t.Parallel()
	paths, _ := filepath.Glob("../../deploy/examples/*.yaml")
	if len(paths) < 4 {
		t.Fatalf("the examples are %v", paths)
	}
	for i, block := range found(t, "(?s)^```yaml\n(.*?)^```", docs(t, "configuration")) {
		if !strings.HasPrefix(block, "version:") {
			block = "version: 1\n" + block
		}
		paths = append(paths, filepath.Join(t.TempDir(), fmt.Sprint("docs-", i)))
		must(t, os.WriteFile(paths[len(paths)-1], []byte(block), 0o600))
	}
	for _, path := range paths {
		matches(t, run(t, "check", path), `: ok$`)
	}
}

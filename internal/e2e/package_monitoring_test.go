package e2e_test

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/goccy/go-yaml"

	"github.com/linkset-gw/linkset/internal/lab"
)

func packageRead(t *testing.T, path string) []byte {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(lab.Root(t), path))
	if err != nil {
		t.Fatal(err)
	}
	return text
}

// packageQuery is some PromQL, and the text in which its labels are shown.
type packageQuery struct{ name, expr, text string }

func packageAlerts(t *testing.T) (queries []packageQuery) {
	var file struct {
		Groups []struct {
			Rules []struct {
				Alert, Expr string
				Annotations map[string]string
			}
		}
	}
	if err := yaml.Unmarshal(packageRead(t, "deploy/prometheus/alerts.yaml"), &file); err != nil {
		t.Fatal(err)
	}
	for _, r := range file.Groups[0].Rules {
		queries = append(queries, packageQuery{r.Alert, r.Expr, fmt.Sprint(r.Annotations)})
	}
	return queries
}

// packagePanels fills in Grafana's variables.
func packagePanels(t *testing.T) (queries []packageQuery) {
	var dashboard struct {
		Panels []struct {
			Title   string
			Targets []struct{ Expr, LegendFormat string }
		}
	}
	if err := json.Unmarshal(packageRead(t, "deploy/grafana/dashboard.json"), &dashboard); err != nil {
		t.Fatal(err)
	}
	variables := strings.NewReplacer("$__rate_interval", "1m", "$__range", "1h", "$instance", ".*")
	for _, p := range dashboard.Panels {
		for _, target := range p.Targets {
			queries = append(queries, packageQuery{p.Title, variables.Replace(target.Expr), target.LegendFormat})
		}
	}
	return queries
}

func TestAlertRules(t *testing.T) {
	t.Parallel()
	cases, docs := string(packageRead(t, "deploy/prometheus/alerts_test.yaml")), string(packageRead(t, "docs/install.md"))
	for _, alert := range packageAlerts(t) {
		if !strings.Contains(cases, `alertname="`+alert.name+`"`) || !strings.Contains(docs, "`"+alert.name+"`") {
			t.Errorf("%s needs a case in alerts_test.yaml and a row in docs/install.md", alert.name)
		}
	}
	packageRun(t, lab.NeedProgram(t, "promtool", "prometheus"), "test", "rules", "deploy/prometheus/alerts_test.yaml")
}

func TestDashboardQueriesParse(t *testing.T) {
	t.Parallel()
	promtool, path := lab.NeedProgram(t, "promtool", "prometheus"), filepath.Join(t.TempDir(), "rules.yaml")
	rules := "groups:\n- name: dashboard\n  rules:\n"
	for i, q := range packagePanels(t) {
		rules += fmt.Sprintf("  - {record: query%d, expr: %q}\n", i, q.expr)
	}
	if err := os.WriteFile(path, []byte(rules), 0o600); err != nil {
		t.Fatal(err)
	}
	packageRun(t, promtool, "check", "rules", path)
}

var (
	packageSelector = regexp.MustCompile(`\b((?:linkset|process|go)_\w+)(?:\{([^}]*)\})?`)
	packageMatcher  = regexp.MustCompile(`(\w+)[=!~]+"([^"]*)"`)
	packageShown    = regexp.MustCompile(`\{\{ ?(?:\$labels\.)?(\w+) ?\}\}`)
)

// Every metric, label and label value that a query names must be in a real scrape.
func TestAlertsAndDashboardNameRealMetrics(t *testing.T) {
	t.Parallel()
	near, far := lab.Pair(t, lab.Wire{})
	g := near.StartGateway(append(configFlag(t, "interfaces: [eth1]", "io: afxdp", "shards: 1",
		"listeners: [{port: 2905, handler: m3ua}, {port: 3000, handler: nats}]",
		fmt.Sprintf("peers: [{name: msc, addresses: [%s]}]", lab.Peer4),
		"m3ua: {as: [{name: msc, peers: [msc], routing-context: 1, dpc: 1}]}"), "--nats", "nats://127.0.0.1:4222")...)
	far.StartPeer(lab.PeerOptions{Connect: lab.Gateway4, Port: 2905, Echo: true})
	lab.Wait(t, "an association", func() bool { return g.Metrics().Sum("linkset_peer_associations") == 1 })
	_, scrape := g.Get("/metrics")

	for _, q := range slices.Concat(packageAlerts(t), packagePanels(t)) {
		selectors := packageSelector.FindAllStringSubmatch(q.expr, -1)
		if selectors == nil && !strings.Contains(q.expr, "up{") {
			t.Errorf("%s: no metric in %s", q.name, q.expr)
		}
		for _, selector := range selectors {
			wants := []string{""}
			for _, m := range packageMatcher.FindAllStringSubmatch(selector[2], -1) {
				for value := range strings.SplitSeq(m[2], "|") {
					wants = append(wants, fmt.Sprintf("%s=%q", m[1], value))
				}
			}
			for _, m := range packageShown.FindAllStringSubmatch(q.text, -1) {
				wants = append(wants, m[1]+"=")
			}
			for _, want := range wants {
				series := regexp.MustCompile(`(?m)^` + selector[1] + `\b.*\b` + regexp.QuoteMeta(want))
				if !strings.HasPrefix(want, "instance=") && !series.MatchString(scrape) { // Prometheus adds that one
					t.Errorf("%s: the gateway has no %s{%s}", q.name, selector[1], want)
				}
			}
		}
	}
}

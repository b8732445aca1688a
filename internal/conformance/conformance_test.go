// Package conformance_test keeps the conformance pages true to the tests.
package conformance_test

import (
	"fmt"
	"io/fs"
	"os"
	"regexp"
	"strings"
	"testing"
)

var (
	repository = os.DirFS("../..")
	testName   = regexp.MustCompile(`\b(?:Test|Fuzz|Benchmark|Example)[A-Z0-9]\w*`)
	testFunc   = regexp.MustCompile(`(?m)^func (` + testName.String() + `)\(`)
)

func read(t *testing.T, path string) string {
	t.Helper()
	b, err := fs.ReadFile(repository, path)
	if err != nil {
		t.Fatal(err)
	}
	return string(b)
}

func existingTests(t *testing.T) map[string]bool {
	names := map[string]bool{}
	err := fs.WalkDir(repository, ".", func(path string, d fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case d.IsDir() && path != "." && strings.HasPrefix(d.Name(), "."):
			return fs.SkipDir
		case strings.HasSuffix(path, "_test.go"):
			for _, m := range testFunc.FindAllStringSubmatch(read(t, path), -1) {
				names[m[1]] = true
			}
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return names
}

func TestPagesNameOnlyTestsThatExist(t *testing.T) {
	exists := existingTests(t)
	for _, page := range []string{"docs/conformance.md", "docs/conformance-m3ua.md"} {
		names := testName.FindAllString(read(t, page), -1)
		if len(names) == 0 {
			t.Errorf("%s names no test", page)
		}
		for _, name := range names {
			if !exists[name] {
				t.Errorf("%s names %s, which does not exist", page, name)
			}
		}
	}
}

func TestEveryItemHasATestOrAReason(t *testing.T) {
	_, tables, _ := strings.Cut(read(t, "docs/conformance.md"), "## RFC 9260\n")
	for row := range strings.Lines(tables) {
		heading := strings.HasSuffix(row, "| Tests |\n")
		if strings.HasPrefix(row, "| ") && !heading && !testName.MatchString(row) && !strings.Contains(row, "| None: ") {
			t.Errorf("neither a test nor a reason: %s", row)
		}
	}
	_, items, _ := strings.Cut(tables, "## RFC 4460\n")
	for i := 1; i <= 52; i++ {
		if !strings.Contains(items, fmt.Sprintf("\n| 2.%d |", i)) {
			t.Errorf("item 2.%d of RFC 4460 is missing", i)
		}
	}
}

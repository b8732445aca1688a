package m3ua

import (
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"
)

func readAll(t *testing.T, patterns ...string) string {
	var all strings.Builder
	for _, pattern := range patterns {
		paths, _ := filepath.Glob(pattern)
		for _, path := range paths {
			text, err := os.ReadFile(path)
			if err != nil {
				t.Fatal(err)
			}
			all.Write(text)
		}
	}
	return all.String()
}

func TestTheConformancePageNamesRealTests(t *testing.T) {
	tests := readAll(t, "*_test.go", "internal/*/*_test.go", "../../internal/e2e/m3ua*_test.go")
	names := regexp.MustCompile("`((?:Test|Fuzz)\\w+)`").FindAllStringSubmatch(readAll(t, "../../docs/conformance-m3ua.md"), -1)
	if len(names) == 0 {
		t.Fatal("the page names no test")
	}
	for _, name := range names {
		if !strings.Contains(tests, "\nfunc "+name[1]+"(") {
			t.Errorf("there is no %s", name[1])
		}
	}
}

func TestTheManualHasEveryKeyAndWord(t *testing.T) {
	words := append(append([]string{}, roleNames...), modeNames[1:]...)
	for f := noRoute; f < fates; f++ {
		words = append(words, f.String())
	}
	var walk func(reflect.Type)
	walk = func(of reflect.Type) {
		for of.Kind() == reflect.Slice || of.Kind() == reflect.Pointer {
			of = of.Elem()
		}
		for i := 0; of.Kind() == reflect.Struct && i < of.NumField(); i++ {
			words = append(words, of.Field(i).Tag.Get("yaml"))
			walk(of.Field(i).Type)
		}
	}
	walk(reflect.TypeFor[Config]())
	manual := readAll(t, "../../docs/m3ua.md")
	for _, word := range words {
		if !strings.Contains(manual, "`"+word+"`") && !strings.Contains(manual, "`"+word+": ") {
			t.Errorf("the manual lacks %s", word)
		}
	}
}

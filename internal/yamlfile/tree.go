package yamlfile

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/goccy/go-yaml"
	"github.com/goccy/go-yaml/ast"
	"github.com/goccy/go-yaml/lexer"
	"github.com/goccy/go-yaml/parser"
	"github.com/goccy/go-yaml/token"
)

const (
	// maxDepth bounds nested brackets, for which the parser's work is quadratic.
	maxDepth = 64
	// maxAliased bounds the values that aliases add, so that a small file cannot
	// stand for a vast one.
	maxAliased = 1 << 21
)

type kind uint8

const (
	null kind = iota
	scalar
	list
	mapping
)

func (k kind) String() string {
	return [...]string{"nothing", "a single value", "a list", "keys and values"}[k]
}

// node is a value with its aliases and merges resolved.
type node struct {
	kind  kind
	line  int
	size  int  // the nodes below this one
	flow  bool // a mapping in braces
	text  string
	items []*node
	pairs []pair
}

type pair struct {
	key   string
	line  int
	value *node
}

// fold makes rto_min and rto-min one key.
func fold(key string) string { return strings.ReplaceAll(key, "_", "-") }

func sameKey(a, b string) bool { return fold(a) == fold(b) }

// child returns the value under a key or an index, and its line.
func (n *node) child(key string) (*node, int) {
	if n == nil {
		return nil, 0
	}
	for _, p := range n.pairs {
		if sameKey(p.key, key) {
			return p.value, p.line
		}
	}
	items := n.asList()
	if i, err := strconv.Atoi(key); err == nil && i >= 0 && i < len(items) {
		return items[i], items[i].line
	}
	return nil, 0
}

// asList lets one value stand for a list of one.
func (n *node) asList() []*node {
	if n.kind == list || n.kind == null {
		return n.items
	}
	return []*node{n}
}

func parse(source string) (root *node, fault *Error) {
	defer func() {
		// A reload must not take the gateway down with a fault in the parser.
		if recover() != nil {
			root, fault = nil, &Error{Problem: "not valid YAML (check brackets, quotes and indentation)"}
		}
	}()
	tokens := lexer.Tokenize(source)
	if fault := checkDepth(tokens); fault != nil {
		return nil, fault
	}
	file, err := parser.Parse(tokens, 0, parser.AllowDuplicateMapKey())
	if err != nil {
		return nil, syntaxError(err)
	}
	root = &node{}
	b := builder{anchors: map[string]*node{}}
	for _, doc := range file.Docs {
		if _, directive := doc.Body.(*ast.DirectiveNode); directive || doc.Body == nil {
			continue
		}
		n := b.build(doc.Body)
		switch {
		case b.fault != nil:
			return nil, b.fault
		case n.kind == null:
		case root.kind != null:
			return nil, &Error{Line: n.line, Problem: "a second document (remove the --- before it)"}
		case n.kind != mapping:
			return nil, &Error{Line: n.line, Problem: `the file must consist of "key: value" lines, with a space after each colon`}
		default:
			root = n
		}
	}
	return root, nil
}

func checkDepth(tokens token.Tokens) *Error {
	depth := 0
	for _, t := range tokens {
		switch t.Type {
		case token.SequenceStartType, token.MappingStartType:
			if depth++; depth > maxDepth {
				return &Error{Line: t.Position.Line, Problem: "brackets are nested too deeply (close them)"}
			}
		case token.SequenceEndType, token.MappingEndType:
			depth--
		}
	}
	return nil
}

// syntaxError leaves out the parser's excerpt, which might hold a password.
func syntaxError(err error) *Error {
	fault := &Error{Problem: "not valid YAML"}
	var syntax yaml.Error
	if errors.As(err, &syntax) && syntax.GetToken() != nil {
		fault.Line = syntax.GetToken().Position.Line
		fault.Problem = syntax.GetMessage()
	}
	fault.Problem += " (check the indentation and the space after each colon; quote a value that starts with a bracket or a sign)"
	return fault
}

// builder turns the parser's tree into nodes, and keeps the first fault. A fault
// quotes no value, since what looks like an alias or a tag may be a password.
type builder struct {
	anchors map[string]*node
	aliased int
	fault   *Error
}

func (b *builder) fail(line int, format string, args ...any) {
	if b.fault == nil {
		b.fault = &Error{Line: line, Problem: fmt.Sprintf(format, args...)}
	}
}

func (b *builder) build(from ast.Node) *node {
	n := &node{line: from.GetToken().Position.Line}
	switch v := from.(type) {
	case *ast.NullNode, *ast.CommentGroupNode:
	case *ast.AnchorNode:
		n = b.build(v.Value)
		b.anchors[v.Name.GetToken().Value] = n
	case *ast.AliasNode:
		return b.alias(v.Value.GetToken().Value, n)
	case *ast.TagNode:
		if v.Start.Value != "!!str" {
			b.fail(n.line, "a tag, which starts with !, has no meaning here (remove it, or quote the value)")
		}
		return b.build(v.Value)
	case *ast.MappingKeyNode:
		return b.build(v.Value)
	case *ast.SequenceNode:
		n.kind = list
		for _, item := range v.Values {
			child := b.build(item)
			n.items = append(n.items, child)
			n.size += child.size + 1
		}
	case *ast.MappingNode:
		n.flow = v.IsFlowStyle
		b.fill(n, v.Values)
	case *ast.MappingValueNode:
		b.fill(n, []*ast.MappingValueNode{v})
	case *ast.LiteralNode:
		n.kind, n.text = scalar, v.Value.Value
	default:
		n.kind, n.text = scalar, from.GetToken().Value
	}
	if strings.ContainsRune(n.text, utf8.RuneError) {
		b.fail(n.line, "a character that is not UTF-8 (save the file as UTF-8)")
	}
	return n
}

func (b *builder) alias(name string, empty *node) *node {
	target, ok := b.anchors[name]
	if !ok {
		b.fail(empty.line, "an alias, which starts with *, has no anchor (define it above with &, or quote the value)")
		return empty
	}
	if b.aliased += target.size; b.aliased > maxAliased {
		b.fail(empty.line, "aliases expand to too many values (nest fewer of them)")
		return empty
	}
	return target
}

func (b *builder) fill(n *node, entries []*ast.MappingValueNode) {
	n.kind = mapping
	seen := make(map[string]int, len(entries))
	var merged []*node
	for _, entry := range entries {
		value := b.build(entry.Value)
		n.size += value.size + 1
		if entry.Key.IsMergeKey() {
			merged = append(merged, value.asList()...)
			continue
		}
		key := b.build(entry.Key)
		if first, again := seen[fold(key.text)]; again {
			b.fail(key.line, "%s: already set on line %d (remove one of the two)", key.text, first)
		}
		seen[fold(key.text)] = key.line
		n.pairs = append(n.pairs, pair{key.text, key.line, value})
	}
	if slices.ContainsFunc(merged, func(m *node) bool { return m.kind != mapping }) {
		b.fail(n.line, "<< merges only keys and values (give it an alias of a mapping)")
	}
	for _, m := range merged {
		for _, p := range m.pairs {
			if _, set := seen[fold(p.key)]; !set {
				seen[fold(p.key)] = p.line
				n.pairs = append(n.pairs, p)
			}
		}
	}
}

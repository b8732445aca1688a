package yamlfile

import (
	"encoding"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"github.com/linkset-gw/linkset/internal/text"
)

// Decode fills the struct that into points to from the top level of the file.
// The keys in others are allowed beside its own, and are left for Section.
func Decode[T any](f *File, into *T, others []string) error {
	if f.root == nil || f.root.kind == null {
		return nil
	}
	d := decoder{file: f.name}
	return d.structure(f.root, reflect.ValueOf(into).Elem(), others)
}

// Section fills *into from the value of a top-level key, if the file has it.
// What the file does not mention keeps its value.
func Section[T any](f *File, key string, into *T) error {
	n, line := f.root.child(key)
	if n == nil {
		return nil
	}
	d := decoder{file: f.name}
	return d.under(key, line, n, reflect.ValueOf(into).Elem())
}

// Field is a key of a struct.
type Field struct {
	Key string
	reflect.StructField
}

// Fields lists the keys of a struct type, with those of inlined structs. A
// field's key is its yaml tag, or else its name in lower case.
func Fields(t reflect.Type) []Field {
	var fields []Field
	for f := range t.Fields() {
		key, options, _ := strings.Cut(f.Tag.Get("yaml"), ",")
		switch {
		case key == "-":
		case f.Type.Kind() == reflect.Struct && (strings.Contains(options, "inline") || f.Anonymous && key == ""):
			for _, inner := range Fields(f.Type) {
				inner.Index = slices.Concat(f.Index, inner.Index)
				fields = append(fields, inner)
			}
		case !f.IsExported():
		case key == "":
			fields = append(fields, Field{strings.ToLower(f.Name), f})
		default:
			fields = append(fields, Field{key, f})
		}
	}
	return fields
}

type decoder struct {
	file   string
	path   []string
	line   int
	fields map[reflect.Type][]Field
}

func (d *decoder) errorf(format string, args ...any) error {
	return &Error{File: d.file, Line: d.line, Path: slices.Clone(d.path), Problem: fmt.Sprintf(format, args...)}
}

func (d *decoder) enter(key string, line int) { d.path, d.line = append(d.path, key), line }

func (d *decoder) under(key string, line int, n *node, v reflect.Value) error {
	d.enter(key, line)
	err := d.value(n, v)
	d.path = d.path[:len(d.path)-1]
	return err
}

func (d *decoder) value(n *node, v reflect.Value) error {
	if v.Kind() == reflect.Pointer {
		fresh := reflect.New(v.Type().Elem())
		if !v.IsNil() {
			fresh.Elem().Set(v.Elem())
		}
		v.Set(fresh)
		return d.value(n, fresh.Elem())
	}
	_, parses := v.Addr().Interface().(encoding.TextUnmarshaler)
	switch k := v.Kind(); {
	case k == reflect.Struct && (!parses || n.kind == mapping && len(Fields(v.Type())) > 0):
		return d.structure(n, v, nil)
	case k == reflect.Slice && !parses:
		return d.slice(n, v)
	case k == reflect.Map && !parses:
		return d.table(n, v)
	case n.kind == null:
		return d.errorf("has no value (give one, or remove the key)")
	case n.kind != scalar:
		return d.errorf("wants a single value, not %v (quote a value that contains brackets or a colon)", n.kind)
	}
	if err := setScalar(v, n.text); err != nil {
		return d.errorf("%v", err)
	}
	return nil
}

func (d *decoder) structure(n *node, v reflect.Value, others []string) error {
	fields, ok := d.fields[v.Type()]
	if !ok {
		if d.fields == nil {
			d.fields = map[reflect.Type][]Field{}
		}
		fields = Fields(v.Type())
		d.fields[v.Type()] = fields
	}
	keys := func() (keys []string) {
		for _, f := range fields {
			keys = append(keys, f.Key)
		}
		return append(keys, others...)
	}
	if n.kind != mapping && n.kind != null {
		return d.errorf(`wants "key: value" pairs, not %v (%s)`, n.kind, text.Suggest("", keys()))
	}
	for _, p := range n.pairs {
		if i := slices.IndexFunc(fields, func(f Field) bool { return sameKey(f.Key, p.key) }); i >= 0 {
			if err := d.under(p.key, p.line, p.value, v.FieldByIndex(fields[i].Index)); err != nil {
				return err
			}
		} else if !slices.ContainsFunc(others, func(key string) bool { return sameKey(key, p.key) }) {
			if _, near := text.Nearest(p.key, keys()); !near && n.flow && p.value.kind == null {
				d.line = p.line // not named: it may be the tail of a password
				return d.errorf("a word in the braces is no key and has no value (quote a value that contains a comma)")
			}
			d.enter(p.key, p.line)
			return d.errorf("unknown key (%s)", text.Suggest(p.key, keys()))
		}
	}
	return nil
}

func (d *decoder) slice(n *node, v reflect.Value) error {
	items := n.asList()
	v.Set(reflect.MakeSlice(v.Type(), len(items), len(items)))
	for i, item := range items {
		if err := d.under(strconv.Itoa(i), item.line, item, v.Index(i)); err != nil {
			return err
		}
	}
	return nil
}

func (d *decoder) table(n *node, v reflect.Value) error {
	if n.kind != mapping && n.kind != null {
		return d.errorf(`wants "name: value" pairs, not %v`, n.kind)
	}
	v.Set(reflect.MakeMap(v.Type()))
	for _, p := range n.pairs {
		key, value := reflect.New(v.Type().Key()).Elem(), reflect.New(v.Type().Elem()).Elem()
		if err := d.under(p.key, p.line, &node{kind: scalar, text: p.key}, key); err != nil {
			return err
		}
		if v.MapIndex(key).IsValid() {
			d.enter(p.key, p.line)
			return d.errorf("is an earlier key in another spelling (remove one of the two)")
		}
		if err := d.under(p.key, p.line, p.value, value); err != nil {
			return err
		}
		v.SetMapIndex(key, value)
	}
	return nil
}

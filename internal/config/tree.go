package config

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/goccy/go-yaml"
	"github.com/goccy/go-yaml/ast"
	"github.com/goccy/go-yaml/parser"
)

type kind int

const (
	empty kind = iota
	scalar
	list
	mapping
)

// node is a YAML value with its scalars left as they were typed. YAML's own
// typing would read AS 4.10 as 4.1 and the password 0123 as 83.
type node struct {
	kind     kind
	text     string
	children []child
}

// child is an entry of a mapping, or with no key an item of a list.
type child struct {
	key  string
	line int
	node *node
}

// maxBrackets bounds the nesting that the parser has to recurse through.
const maxBrackets = 32

// parseTree returns the one document in text.
func parseTree(text string) (root *node, err error) {
	if line, deep := nestedTooDeeply(text); deep {
		return nil, fmt.Errorf("line %d: brackets are opened and not closed", line)
	}
	// A reload must survive any file, whatever the parser makes of it.
	defer func() {
		if recover() != nil {
			root, err = nil, errors.New("this is not valid YAML; check its brackets, quotes and indentation")
		}
	}()
	file, err := parser.ParseBytes([]byte(hideColons(text)), 0, parser.AllowDuplicateMapKey())
	if err != nil {
		return nil, syntaxError(text, err)
	}
	b := treeBuilder{anchors: map[string]*node{}}
	root = &node{}
	for _, doc := range file.Docs {
		if _, directive := doc.Body.(*ast.DirectiveNode); directive || doc.Body == nil {
			continue
		}
		if root.kind != empty {
			return nil, fmt.Errorf("line %d: a second YAML document starts here; remove the --- above it", lineOf(doc.Body))
		}
		if root, err = b.build(doc.Body); err != nil {
			return nil, err
		}
	}
	return root, nil
}

func nestedTooDeeply(text string) (line int, deep bool) {
	depth := 0
	for s := range strings.Lines(text) {
		line++
		s, _, _ = strings.Cut(s, "#")
		opened := strings.Count(s, "[") + strings.Count(s, "{")
		closed := strings.Count(s, "]") + strings.Count(s, "}")
		depth = max(0, depth+opened-closed)
		if depth > maxBrackets {
			return line, true
		}
	}
	return 0, false
}

func syntaxError(text string, err error) error {
	yamlErr, ok := errors.AsType[yaml.Error](err)
	if !ok || yamlErr.GetToken() == nil {
		return errors.New("this is not valid YAML; check its brackets, quotes and indentation")
	}
	lines := strings.Split(text, "\n")
	n := min(max(yamlErr.GetToken().Position.Line, 1), len(lines))
	line := lines[n-1]
	switch {
	case strings.Contains(line[:len(line)-len(strings.TrimLeft(line, " \t"))], "\t"):
		return fmt.Errorf("line %d: indented with a tab; YAML needs spaces", n)
	case mentionsPassword(line):
		// The parser's message may quote the text.
		return fmt.Errorf("line %d: not valid YAML; check the indentation, and put the password in single quotes", n)
	}
	return fmt.Errorf("line %d: not valid YAML at %s (%s); check the indentation, brackets and quotes, and the space after each colon",
		n, Quote(strings.TrimSpace(line)), strings.Join(strings.Fields(showColons(yamlErr.GetMessage())), " "))
}

func lineOf(n ast.Node) int { return n.GetToken().Position.Line }

type treeBuilder struct {
	anchors map[string]*node
}

func (b treeBuilder) build(n ast.Node) (*node, error) {
	switch n := n.(type) {
	case nil, *ast.NullNode, *ast.CommentGroupNode:
		return &node{}, nil
	case *ast.AnchorNode:
		v, err := b.build(n.Value)
		b.anchors[n.Name.GetToken().Value] = v
		return v, err
	case *ast.AliasNode:
		v := b.anchors[n.Value.GetToken().Value]
		if v != nil {
			return v, nil
		}
		return nil, fmt.Errorf("line %d: no anchor above has the name after this *; if it is text, put it in quotes", lineOf(n))
	case *ast.TagNode:
		if !strings.HasPrefix(n.Start.Value, "!!") {
			return nil, fmt.Errorf("line %d: a value that starts with ! needs quotes", lineOf(n))
		}
		return b.build(n.Value)
	case *ast.MappingKeyNode:
		return b.build(n.Value)
	case *ast.LiteralNode:
		return &node{kind: scalar, text: showColons(strings.TrimRight(n.Value.Value, "\n"))}, nil
	case *ast.SequenceNode:
		return b.buildList(n)
	case *ast.MappingNode:
		return b.buildMapping(n.Values)
	case *ast.MappingValueNode:
		return b.buildMapping([]*ast.MappingValueNode{n})
	}
	return &node{kind: scalar, text: showColons(n.GetToken().Value)}, nil
}

func (b treeBuilder) buildList(n *ast.SequenceNode) (*node, error) {
	out := &node{kind: list}
	for _, item := range n.Values {
		v, err := b.build(item)
		if err != nil {
			return nil, err
		}
		out.children = append(out.children, child{line: lineOf(item), node: v})
	}
	return out, nil
}

func (b treeBuilder) buildMapping(entries []*ast.MappingValueNode) (*node, error) {
	out := &node{kind: mapping}
	lines := map[string]int{}
	var merged []*node
	for _, e := range entries {
		key, err := b.build(e.Key)
		if err != nil {
			return nil, err
		}
		v, err := b.build(e.Value)
		if err != nil {
			return nil, err
		}
		line := lineOf(e.Key)
		switch first, duplicate := lines[key.text]; {
		case e.Key.IsMergeKey() && v.kind == list:
			for _, c := range v.children {
				merged = append(merged, c.node)
			}
		case e.Key.IsMergeKey():
			merged = append(merged, v)
		case duplicate:
			return nil, fmt.Errorf("line %d: duplicate key %s, first on line %d; keep one of them", line, Quote(key.text), first)
		default:
			lines[key.text] = line
			out.children = append(out.children, child{key.text, line, v})
		}
		if slices.ContainsFunc(merged, func(m *node) bool { return m.kind != mapping }) {
			return nil, fmt.Errorf("line %d: << merges only sections of keys; name one with an anchor", line)
		}
	}
	// A mapping's own keys win over merged ones, and earlier merges over later.
	for _, m := range merged {
		for _, c := range m.children {
			if _, set := lines[c.key]; !set {
				lines[c.key] = c.line
				out.children = append(out.children, c)
			}
		}
	}
	return out, nil
}

package manual

import (
	"go/ast"
	"maps"
	"slices"
	"strings"
)

const metricsIntroduction = "A daemon with an `http` address serves these series at `/metrics`, together with the usual `go_*` and `process_*`.\n" +
	"[Monitoring](../features/monitoring.md) shows how to set that up. Names that end in `_total` are counters, and the others are gauges.\n\n" +
	"The series for prefixes, origins, exits, core routes, stale routes, packets and a neighbor's routes count IPv4 alone. With IPv6 on, each has a\n" +
	"twin that starts with `asnfwd_ipv6_`, such as `asnfwd_ipv6_prefixes`. The exception is `asnfwd_port_packets_total`, which counts both families.\n\n" +
	"At most 64 exits of each family get series of their own: first those with a configured capacity, and then those with the most prefixes. The\n" +
	"prefixes and rates of the other exits are summed under `exit=\"other\"`. A route server reports the traffic that its boxes sent out by an exit,\n" +
	"and a box the traffic that it sent toward that exit."

// metricSuffixes has the methods that write a metric, with what each adds to its name.
var metricSuffixes = map[string]string{"Gauge": "", "Count": "", "Flag": "", "Total": "_total"}

// metrics lists every call such as m.With("cache", address).Flag("name", "Help.", up).
func (s *source) metrics() string {
	rows := map[string][]string{}
	each(s, func(f file, call *ast.CallExpr) {
		writer, method := receiverAndMethod(call)
		suffix, writes := metricSuffixes[method]
		if writes && len(call.Args) == 3 && literal(call.Args[0]) != "" {
			name := "asnfwd_" + literal(call.Args[0]) + suffix
			rows[name] = []string{code(name), strings.Join(f.labels(writer), ", "), literal(call.Args[1])}
		}
	})
	p := NewPage("Metrics", metricsIntroduction)
	p.Table("metric", "labels", "meaning")
	for _, name := range slices.Sorted(maps.Keys(rows)) {
		p.Row(rows[name]...)
	}
	return p.String()
}

func receiverAndMethod(node ast.Node) (ast.Expr, string) {
	if call, ok := node.(*ast.CallExpr); ok {
		if selector, ok := call.Fun.(*ast.SelectorExpr); ok {
			return selector.X, selector.Sel.Name
		}
	}
	return nil, ""
}

// labels collects the With calls that made a metrics writer. Within one file it
// follows the writer through variables, wrapping structs and methods.
func (f file) labels(writer ast.Expr) []string {
	switch writer := writer.(type) {
	case *ast.CompositeLit:
		return f.labels(writer.Elts[0])
	case *ast.Ident:
		return f.labels(f.valueOf(writer))
	case *ast.CallExpr:
		receiver, method := receiverAndMethod(writer)
		if method == "With" {
			return append(f.labels(receiver), literal(writer.Args[0]))
		}
		return f.labels(f.resultOf(method))
	}
	return nil
}

// valueOf returns what was last assigned to a variable or, if it is a method's
// receiver, what the method is first called on.
func (f file) valueOf(variable *ast.Ident) (value ast.Expr) {
	method := ""
	for node := range ast.Preorder(f.File) {
		if variable.Pos() < node.Pos() || variable.Pos() > node.End() {
			continue
		}
		switch scope := node.(type) {
		case *ast.FuncDecl:
			method = scope.Name.Name
		case *ast.BlockStmt:
			for _, statement := range scope.List {
				assignment, ok := statement.(*ast.AssignStmt)
				if ok && assignment.End() < variable.Pos() && lastName(assignment.Lhs[0]) == variable.Name {
					value = assignment.Rhs[0]
				}
			}
		}
	}
	for node := range ast.Preorder(f.File) {
		receiver, called := receiverAndMethod(node)
		if value == nil && called == method {
			return receiver
		}
	}
	return value
}

// resultOf returns what a function of this file returns in its first statement.
func (f file) resultOf(name string) ast.Expr {
	for _, decl := range f.Decls {
		function, ok := decl.(*ast.FuncDecl)
		if !ok || function.Name.Name != name {
			continue
		}
		if statement, ok := function.Body.List[0].(*ast.ReturnStmt); ok {
			return statement.Results[0]
		}
	}
	return nil
}

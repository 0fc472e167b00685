package config

import (
	"fmt"
	"strings"
	"testing"
)

func TestABoxWithoutACorePort(t *testing.T) {
	const feed = "asn: 65000\nrouter_id: 10.0.0.1\nbgp: {neighbors: [{address: 10.0.0.2, asn: 65000, role: feed%s}]}\n"
	for _, c := range []struct{ neighbor, rest, want string }{
		{"", "route_server:\nbox: {edge: eth0}", "locators false, beside true"},
		{", customers: [65000:100]", "route_server:\nbox: {edge: eth0, core: []}", "locators false, beside true"},
		{"", "route_server: {locators: exit}\nbox: {edge: eth0}", "locators true, beside true"},
		{"", "route_server:\nbox: {edge: eth0, core: eth1}", "locators true, beside false"},
		{"", "route_server: {locators: none}", "locators false, beside false"},
		{"", "box: {edge: eth0}", "locators false, beside false"},
		{"", "box: {edge: eth0, static: {203.0.113.0/24: 65200}}", "box.static: no core port"},
		{"", "box: {edge: eth0, format: key}", "box.format: no core port"},
		{", customers: [65000:100]", "route_server:\nbox: {edge: eth0, core: eth1}", "both feed and core"},
	} {
		cfg, err := Parse([]byte(fmt.Sprintf(feed, c.neighbor)+c.rest), "/")
		got := fmt.Sprint(err)
		if err == nil {
			got = fmt.Sprintf("locators %v, beside %v", cfg.UsesLocators(), cfg.HasRouterBeside())
		}
		if !strings.Contains(got, c.want) {
			t.Errorf("%+v: got %s", c, got)
		}
	}
}

package rpki

import (
	"fmt"
	"time"

	"github.com/asnfwd/asnfwd/internal/component"
	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/human"
)

// Status is the state of origin validation, and the field rpki of the daemon's status.
//
//reference:json status: the field rpki (null while validation is off)
type Status struct {
	Invalid       string     `json:"invalid"`        // what happens to invalid routes: reject or accept
	ROAs          int        `json:"roas"`           // the number of ROAs in force
	InvalidRoutes int        `json:"invalid_routes"` // the number of invalid routes, up to a minute ago
	Expires       *time.Time `json:"expires"`        // when the ROAs expire unless a cache answers
	Caches        []Cache    `json:"caches"`         // the configured caches
}

// Cache is one RPKI cache.
type Cache struct {
	Address   string `json:"address"`    // the cache's host and port
	Up        bool   `json:"up"`         // true while it answers
	ROAs      int    `json:"roas"`       // the number of ROAs from it
	LastError string `json:"last_error"` // why the connection last failed
}

// Summary says in a line what validation does.
func (r *Status) Summary() string {
	fate := map[string]string{"reject": "rejected", "accept": "accepted all the same"}[r.Invalid]
	return fmt.Sprintf("%s; %s, %s", human.Count(r.ROAs, "ROA"), human.Count(r.InvalidRoutes, "invalid route"), fate)
}

const statusField = "rpki"

// StatusIn returns the feature's part of a daemon's status, or nil while it is off.
func StatusIn(s control.Status) *Status { return control.Field[Status](s, statusField) }

// warnAfter is how long the caches may take to send ROAs before `status` warns.
const warnAfter = 10 * time.Second

func (v *validator) status() *Status {
	now := v.client.Snapshot()
	s := &Status{Invalid: "reject", ROAs: now.Table.Len()}
	if v.settings.Accept {
		s.Invalid = "accept"
	}
	for _, c := range v.scans {
		s.InvalidRoutes += c.invalid
	}
	for _, c := range now.Caches {
		s.Caches = append(s.Caches, Cache(c))
	}
	if now.Table != nil {
		s.Expires = &now.Expires
	}
	return s
}

func (v *validator) addStatus(s *control.Status) {
	if !v.on() {
		return
	}
	own, anyUp := v.status(), false
	s.SetField(statusField, own)
	for _, c := range own.Caches {
		anyUp = anyUp || c.Up
		if c.LastError != "" {
			s.Warnings = append(s.Warnings, fmt.Sprintf("RPKI cache %s is down: %s", c.Address, c.LastError))
		}
	}
	switch {
	case own.ROAs == 0 && (v.settled || time.Since(v.started) > warnAfter):
		s.Warnings = append(s.Warnings, "there are no ROAs, so every route counts as not found and none is rejected")
	case own.Expires != nil && !anyUp:
		s.Warnings = append(s.Warnings, "no RPKI cache answers; the last ROAs stay in force until "+human.Clock(*own.Expires))
	}
}

func (v *validator) addMetrics(m component.Metrics) {
	if !v.on() {
		return
	}
	s := v.status()
	m.Count("rpki_roas", "ROAs in force.", s.ROAs)
	m.Count("rpki_invalid_routes", "Routes that the ROAs make invalid.", s.InvalidRoutes)
	for _, c := range s.Caches {
		m.With("cache", c.Address).Flag("rpki_cache_up", "1 while the cache answers.", c.Up)
	}
}

func (v *validator) addSection(page *component.Page) {
	if !v.on() {
		return
	}
	s := v.status()
	section := component.Section{ID: "rpki", Title: "Origin validation", Note: s.Summary() + ".", Columns: []string{"Cache", "State", "ROAs", "Last error"}}
	for _, c := range s.Caches {
		row := component.Cells(c.Address, "down", human.Number(c.ROAs), c.LastError)
		row[1].Tone = component.Bad
		if c.Up {
			row[1] = component.Cell{Text: "up", Tone: component.Good}
		}
		section.Rows = append(section.Rows, row)
	}
	page.Sections = append(page.Sections, section)
}

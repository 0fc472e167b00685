package control

import (
	"fmt"
	"time"

	"github.com/asnfwd/asnfwd/internal/human"
)

// RPKI is the state of origin validation.
type RPKI struct {
	// Invalid is what happens to invalid routes: reject or accept.
	Invalid string `json:"invalid"`
	ROAs    int    `json:"roas"`
	// InvalidRoutes is counted in the background, and lags by up to a minute.
	InvalidRoutes int `json:"invalid_routes"`
	// Expires is when the ROAs go unless a cache answers.
	Expires *time.Time `json:"expires"`
	Caches  []Cache    `json:"caches"`
}

// Cache is one RPKI cache.
type Cache struct {
	Address   string `json:"address"`
	Up        bool   `json:"up"`
	ROAs      int    `json:"roas"`
	LastError string `json:"last_error"`
}

// Summary says in a line what validation does.
func (r *RPKI) Summary() string {
	fate := map[string]string{"reject": "rejected", "accept": "accepted all the same"}[r.Invalid]
	return fmt.Sprintf("%s; %s, %s", human.Count(r.ROAs, "ROA"), human.Count(r.InvalidRoutes, "invalid route"), fate)
}

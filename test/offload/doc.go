// Package offload tests offload with real routers and real flow exporters.
package offload

package names

// MaxLength is the most bytes that a name can have.
const MaxLength = 64

// Name is a key's bytes in hex, and the boxes that get its frames.
type Name struct {
	Architecture string   `json:"architecture"`
	Name         string   `json:"name"`
	Boxes        []string `json:"boxes"`
}

// NameRequest adds boxes to a name, or removes them. Removing none removes all.
type NameRequest struct {
	Architecture string   `json:"architecture"`
	Name         string   `json:"name"`
	Boxes        []string `json:"boxes"`
	Remove       bool     `json:"remove"`
}

// Miss is a frame that a box holds because it does not know the name.
type Miss struct {
	Name string `json:"name"`
	Box  string `json:"box"`
	// Frame is in hex, from the destination address on.
	Frame string `json:"frame"`
	// Lost counts the misses before this one that the watcher was too slow for.
	Lost uint64 `json:"lost,omitempty"`
}

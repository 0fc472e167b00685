package names

// MaxLength is the most bytes that a name can have.
const MaxLength = 64

// Name is a key's bytes in hex, and the boxes that get its frames.
//
//reference:json names add, remove and list (an array)
type Name struct {
	Architecture string   `json:"architecture"` // the architecture
	Name         string   `json:"name"`         // the name, in hex
	Boxes        []string `json:"boxes"`        // the boxes that get its frames
}

// NameRequest adds boxes to a name, or removes them. Removing none removes all.
type NameRequest struct {
	Architecture string   `json:"architecture"`
	Name         string   `json:"name"`
	Boxes        []string `json:"boxes"`
	Remove       bool     `json:"remove"`
}

// Miss is a frame that a box holds because it does not know the name.
//
//reference:json names watch (one object on each line)
type Miss struct {
	Name  string `json:"name"`           // the unknown name, in hex
	Box   string `json:"box"`            // the box that holds the frame
	Frame string `json:"frame"`          // the whole frame, in hex
	Lost  uint64 `json:"lost,omitempty"` // the number of earlier misses that the reader was too slow for
}

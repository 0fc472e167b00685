package control

import (
	"bytes"
	"cmp"
	"encoding/json"
	"reflect"
	"slices"
	"strings"
)

// SetField sets a feature's field of the status.
func (s *Status) SetField(name string, value any) {
	if s.Features == nil {
		s.Features = map[string]json.RawMessage{}
	}
	s.Features[name], _ = json.Marshal(value) // On failure the field is null.
}

// Field returns a feature's field of a status, or nil if it is absent or null.
func Field[T any](s Status, name string) (value *T) {
	if json.Unmarshal(s.Features[name], &value) != nil {
		return nil
	}
	return value
}

// ownFields is a Status without the methods below.
type ownFields Status

// MarshalJSON puts the features' fields after the daemon's own.
func (s Status) MarshalJSON() ([]byte, error) {
	var b bytes.Buffer
	enc := json.NewEncoder(&b)
	enc.SetEscapeHTML(false) // The caller's encoder decides that.
	if err := enc.Encode(ownFields(s)); err != nil || len(s.Features) == 0 {
		return b.Bytes(), err
	}
	features, err := json.Marshal(s.Features)
	if err != nil {
		return nil, err
	}
	return slices.Concat(bytes.TrimSuffix(b.Bytes(), []byte("}\n")), []byte(","), features[1:]), nil
}

// UnmarshalJSON keeps every field that is not the daemon's own in Features.
func (s *Status) UnmarshalJSON(data []byte) error {
	err := cmp.Or(json.Unmarshal(data, (*ownFields)(s)), json.Unmarshal(data, &s.Features))
	for _, field := range reflect.VisibleFields(reflect.TypeFor[Status]()) {
		name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
		delete(s.Features, name)
	}
	return err
}

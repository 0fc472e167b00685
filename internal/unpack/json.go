package unpack

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
)

// The limits of JSON. A value is what is decoded in one piece.
const (
	MaxDepth = 32
	MaxValue = 1 << 20
)

// Errors for JSON that passes the limits.
var (
	ErrDeepJSON  = fmt.Errorf("JSON is nested more than %d deep", MaxDepth)
	ErrLargeJSON = fmt.Errorf("a JSON value is longer than %d bytes", MaxValue)
)

// JSON streams one object of any size in bounded memory.
type JSON struct {
	input   jsonInput
	decoder *json.Decoder
}

// JSON reads the object that AtJSON found. After its end, the Text goes on.
func (t *Text) JSON() *JSON {
	j := &JSON{input: jsonInput{text: t}}
	j.decoder = json.NewDecoder(&j.input)
	j.decoder.UseNumber()
	return j
}

// Decode reads the next value into v.
func (j *JSON) Decode(v any) error {
	j.input.taken = 0
	return midStream(j.decoder.Decode(v))
}

func (j *JSON) token() (json.Token, error) {
	j.input.taken = 0
	token, err := j.decoder.Token()
	return token, midStream(err)
}

// Walk reads the next value. If it is an object it calls member for each key,
// and if an array element for each element; they must read the value. Where the
// function is nil, the values are skipped.
func (j *JSON) Walk(member func(key string) error, element func() error) error {
	open, err := j.token()
	if _, nested := open.(json.Delim); !nested {
		return err
	}
	for err == nil && j.decoder.More() {
		var key json.Token
		if open == json.Delim('{') {
			key, err = j.token()
		}
		switch name, isMember := key.(string); {
		case err != nil:
		case isMember && member != nil:
			err = member(name)
		case !isMember && element != nil:
			err = element()
		default:
			err = j.Skip()
		}
	}
	if err == nil {
		_, err = j.token()
	}
	return err
}

// Object is Walk for an object.
func (j *JSON) Object(member func(key string) error) error { return j.Walk(member, nil) }

// Array is Walk for an array.
func (j *JSON) Array(element func() error) error { return j.Walk(nil, element) }

// Skip reads the next value and keeps nothing of it.
func (j *JSON) Skip() error { return j.Walk(nil, nil) }

// jsonInput feeds the decoder, which has no limits of its own and would read
// past the end of the object.
type jsonInput struct {
	text             *Text
	depth, taken     int
	inString, escape bool
	err              error
}

func (in *jsonInput) Read(b []byte) (n int, err error) {
	t := in.text
	if in.err == nil && in.taken > MaxValue {
		in.err = ErrLargeJSON
	}
	if in.err == nil {
		in.err = t.fill()
		if errors.Is(in.err, io.EOF) {
			in.err = io.ErrUnexpectedEOF
		}
	}
	if in.err != nil || len(b) == 0 {
		return 0, in.err
	}
	if len(t.rest) == 0 {
		t.rest = nil
		if !t.open {
			n = copy(b, "\n")
		}
		in.taken++
		return n, nil
	}
	n = copy(b, t.rest[:in.scan(t.rest[:min(len(b), len(t.rest))])])
	t.rest = t.rest[n:]
	if in.depth == 0 {
		// What follows the object is a line of its own.
		t.start = t.offset - int64(len(t.rest))
	}
	in.taken += n
	return n, nil
}

// scan follows the nesting, and returns how much of b belongs to the object.
func (in *jsonInput) scan(b []byte) int {
	for i, c := range b {
		switch {
		case in.escape:
			in.escape = false
		case in.inString:
			in.escape, in.inString = c == '\\', c != '"'
		case c == '"':
			in.inString = true
		case c == '{' || c == '[':
			in.depth++
			if in.depth > MaxDepth {
				in.err = ErrDeepJSON
				return i
			}
		case c == '}' || c == ']':
			in.depth--
			if in.depth == 0 {
				in.err = io.EOF
				return i + 1
			}
		}
	}
	return len(b)
}

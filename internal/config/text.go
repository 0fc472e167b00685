package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"regexp"
	"strings"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// maxFileSize leaves room for a full table under box.static, and stops a wrong
// path such as /dev/zero from filling memory.
const maxFileSize = 64 << 20

// ReadText returns a text file as UTF-8 with Unix line ends, however it was saved.
func ReadText(path string) (string, error) {
	data, err := readFile(path)
	if err != nil {
		return "", err
	}
	return decodeText(data)
}

func readFile(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, withoutPath(err)
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, maxFileSize+1))
	if len(data) > maxFileSize {
		return nil, fmt.Errorf("it is larger than %d MiB", maxFileSize>>20)
	}
	return data, withoutPath(err)
}

func withoutPath(err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		return pathErr.Err
	}
	return err
}

// decodeText returns UTF-8 with Unix line ends. Bytes in a legacy code page
// become U+FFFD, which is harmless in a comment and refused in a value.
func decodeText(data []byte) (string, error) {
	decoded, err := detectEncoding(data).NewDecoder().Bytes(data)
	if err != nil || bytes.IndexByte(decoded, 0) >= 0 {
		return "", errors.New("this is not a text file; check the path")
	}
	// Joined files have a byte-order mark in the middle; DOS ends a file with ^Z.
	text := strings.NewReplacer("\ufeff", "", "\r\r\n", "\n", "\r\n", "\n", "\r", "\n").Replace(string(decoded))
	return strings.TrimRight(text, "\x1a"), nil
}

// detectEncoding follows YAML 1.2, section 5.2: a byte-order mark, or else the
// zero bytes around a first character that is ASCII.
func detectEncoding(data []byte) encoding.Encoding {
	b := [4]byte{1, 1, 1, 1}
	copy(b[:], data)
	switch {
	case b[0] == 0 && b[1] == 0:
		return utf32.UTF32(utf32.BigEndian, utf32.UseBOM)
	case b[2] == 0 && b[3] == 0:
		return utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)
	case b[0] == 0 || b[0] == 0xfe && b[1] == 0xff:
		return unicode.UTF16(unicode.BigEndian, unicode.UseBOM)
	case b[1] == 0 || b[0] == 0xff && b[1] == 0xfe:
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	}
	return unicode.UTF8
}

// pastedSpace matches no-break spaces where YAML wants spaces, which is how
// text copied from a web page or a mail arrives.
var pastedSpace = regexp.MustCompile(`(?m)^[ \x{a0}]*(?:-[ \x{a0}]+)?(?:[\w./]+:[ \x{a0}]+)?`)

func plainSpaces(text string) string {
	if !strings.Contains(text, "\u00a0") {
		return text
	}
	return pastedSpace.ReplaceAllStringFunc(text, func(s string) string {
		return strings.ReplaceAll(s, "\u00a0", " ")
	})
}

// hiddenColon is a noncharacter, which Unicode sets aside for such use.
const hiddenColon = "\ufdd0"

// ipv6Word matches what may be an IPv6 address, and the character before it.
var ipv6Word = regexp.MustCompile(`(?:^|[\s,\[{])[[:xdigit:]]*:[[:xdigit:]]*:[[:xdigit:]:.]*`)

// hideColons keeps IPv6 addresses in one piece. Inside braces the YAML library
// would end a key at their first colon, and anywhere at a final one.
func hideColons(text string) string {
	return ipv6Word.ReplaceAllStringFunc(text, func(word string) string {
		// One colon at the end, or a third, is that of a key.
		address, rest := word, ""
		colons := len(word) - len(strings.TrimRight(word, ":"))
		if colons%2 == 1 {
			address, rest = word[:len(word)-1], ":"
		}
		if !strings.Contains(address, "::") && strings.Count(address, ":") < 3 {
			return word
		}
		return strings.ReplaceAll(address, ":", hiddenColon) + rest
	})
}

func showColons(s string) string { return strings.ReplaceAll(s, hiddenColon, ":") }

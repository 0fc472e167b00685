package unpack

import (
	"bytes"
	"regexp"
	"slices"
)

var (
	// A pager prints its mark, and then erases it with backspaces and blanks. Some
	// logs show a backspace as ^H.
	pagerMark = regexp.MustCompile(`(?i)(?: ?<?-{2,4} ?\(?more\b[^-\x08]{0,12}-{2,4}>?(?:\(\d+%\))?` +
		`|Press any key to continue(?: \(Q to quit\))?\.*|Press Q to quit, [a-z ]+ next page\.?)(?:[ \x00\x08]*\x08|(?: *\^H)+)?`)
	// The prompts of less are known by the escape sequences around them.
	lessPrompt = regexp.MustCompile(`^:\x1b\[K|\x1b\[7m(?:\(END\)|lines \d+-\d+[^\x1b]*)`)
	escape     = regexp.MustCompile(`\x1b(?:\[[0-9;?]*[ -/]*[@-~]|\][^\x07]*\x07|[=>]|\([AB0])`)
	invisible  = regexp.MustCompile(`[\x00\x07\x08\x0c\x0f\x1a\x{feff}\x{200b}]`)
	wideSpace  = regexp.MustCompile(`\p{Zs}`)
	// Terminal programs can put the time before each line of a log.
	timestamp = regexp.MustCompile(`^(?:\[[\w ,./:+-]*\d\d:\d\d:\d\d[\w ,./:+-]*\] ?` +
		`|(?:\d{4}[-/]\d\d[-/]\d\d[T ]|[A-Z][a-z]{2} [ \d]\d )?\d\d:\d\d:\d\d(?:[.,]\d+)?(?:Z|[+-]\d\d:?\d\d)?:?(?:[ \t]|$))`)
)

// clean returns what a terminal would show of a line. The result is never nil.
func clean(line []byte) []byte {
	plain := !slices.ContainsFunc(line, func(c byte) bool { return (c < ' ' || c > '~') && c != '\t' })
	if !plain {
		line = escape.ReplaceAll(lessPrompt.ReplaceAll(line, nil), nil)
	}
	if bytes.Contains(line, []byte("--")) || bytes.Contains(line, []byte("Press ")) {
		line = pagerMark.ReplaceAll(line, nil)
	}
	if !plain {
		line = wideSpace.ReplaceAll(invisible.ReplaceAll(line, nil), []byte(" "))
	}
	if line == nil {
		return []byte{}
	}
	return line
}

func withoutTimestamp(line []byte) []byte {
	// Most lines are ruled out without the cost of a regular expression.
	const longestDate = 32
	if len(line) == 0 || line[0] == ' ' || bytes.IndexByte(line[:min(len(line), longestDate)], ':') < 0 {
		return line
	}
	return line[len(timestamp.Find(line)):]
}

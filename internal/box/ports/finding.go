package ports

import (
	"fmt"
	"regexp"
	"strings"
)

// Level is how much a finding matters.
type Level string

// The levels. Warnings are those of `asnfwd status`; with a Fault the box does
// not start.
const (
	Fine    Level = "ok"
	Note    Level = "note"
	Warning Level = "warning"
	Fault   Level = "error"
)

// Finding is the outcome of one check.
type Finding struct {
	Level   Level  `json:"level"`             // ok, note, warning or error
	Subject string `json:"subject"`           // the interface or the setting that was checked
	Text    string `json:"text"`              // what was found
	Advice  string `json:"advice,omitempty"`  // the remedy, in words
	Command string `json:"command,omitempty"` // the remedy, as a shell command
}

// Findings is the outcome of several checks.
type Findings []Finding

// Add appends a finding. The returned pointer is valid until the next Add.
func (f *Findings) Add(level Level, subject, format string, args ...any) *Finding {
	*f = append(*f, Finding{Level: level, Subject: subject, Text: fmt.Sprintf(format, args...)})
	return &(*f)[len(*f)-1]
}

// Warnings returns the findings that the operator should act on, each as one line.
func (f Findings) Warnings() (lines []string) {
	for _, finding := range f {
		if finding.Level == Warning || finding.Level == Fault {
			lines = append(lines, finding.String())
		}
	}
	return lines
}

// Advise sets the Advice.
func (f *Finding) Advise(advice string) *Finding {
	f.Advice = advice
	return f
}

var plainWord = regexp.MustCompile(`^[\w./=:@-]+$`)

// Run sets the Command. It quotes for the shell, since an interface's name may hold almost
// any character.
func (f *Finding) Run(words ...string) {
	quoted := make([]string, len(words))
	for i, word := range words {
		quoted[i] = word
		if !plainWord.MatchString(word) {
			quoted[i] = "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
		}
	}
	f.Command = strings.Join(quoted, " ")
}

func (f Finding) String() string {
	switch {
	case f.Advice != "":
		return f.Text + "; " + f.Advice
	case f.Command != "":
		return f.Text + "; run `" + f.Command + "`"
	}
	return f.Text
}

package main

import "testing"

func TestWrongCallsNameTheirRemedy(t *testing.T) {
	for line, want := range map[string]string{
		"stat":                              `unknown command "stat"; did you mean "status"?`,
		"frob --json":                       `unknown command "frob"; the commands here are check, cleanup,`,
		"help lokup":                        `unknown command "lokup"; did you mean "lookup"?`,
		"neighbor rest 192.0.2.1":           `unknown command "rest"; did you mean "reset"?`,
		"completion frob":                   "the commands here are bash, fish,",
		"completion bash zsh":               `unexpected argument "zsh"`,
		"status -json":                      `unknown flag "-json"; did you mean --json?`,
		"status ---json":                    `unknown flag "---json"; did you mean --json?`,
		"status --frob":                     `unknown flag "--frob"; status takes --help, --json, --socket`,
		"check -c":                          "--config needs a value, as in --config FILE",
		"top --limit x":                     `--limit: "x" is not a whole number`,
		"top --limit 99999999999999999999":  `--limit: "99999999999999999999" is out of range`,
		"top --json=3":                      `--json: "3" is neither true nor false`,
		"drain 192.0.2.1 --for x":           `asnfwd: --for: "x" is not a length of time; write it as`,
		"pin 65200":                         "pin needs --via EXIT, the exit to use",
		"locator 1 -c f --locator-prefix x": "--locator-prefix and --config do not go together",
	} {
		wantOutput(t, line, 2, want)
	}
	wantOutput(t, "", 0, "Available Commands")
	wantOutput(t, "help neighbor reset", 0, "Close a neighbor's session")
	wantOutput(t, "__complete stat", 0, "status")
}

// Join is an example controller for an architecture that asnfwd carries. Run it
// beside the route server:
//
//	join etarch
//
// A host joins a group by sending a frame to the name that is all ones, with text
// such as "join 030000000001" anywhere in it, and leaves by "leave 030000000001".
// Nobody adds the name that is all ones, so each such frame is a miss, and comes here.
package main

import (
	"encoding/hex"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"time"
)

var program = flag.String("asnfwd", "asnfwd", "the `PATH` of the asnfwd command, which heeds $ASNFWD_SOCKET")

func main() {
	flag.Parse()
	if flag.NArg() != 1 {
		log.Fatal("usage: join [-asnfwd PATH] ARCHITECTURE")
	}
	for {
		// A watch ends with the route server, which may come back.
		log.Print("the watch has ended: ", watch(flag.Arg(0)))
		time.Sleep(time.Second)
	}
}

func names(args ...string) *exec.Cmd {
	cmd := exec.Command(*program, append([]string{"names"}, args...)...)
	cmd.Stderr = os.Stderr
	return cmd
}

func watch(architecture string) error {
	cmd := names("watch", architecture)
	out, err := cmd.StdoutPipe()
	if err = errors.Join(err, cmd.Start()); err != nil {
		return err
	}
	for lines := json.NewDecoder(out); ; {
		var miss struct{ Name, Box, Frame string }
		if lines.Decode(&miss) != nil {
			return cmd.Wait()
		}
		verb, group := request(miss.Name, miss.Frame)
		if verb != "" {
			// If this fails it has said why.
			said, _ := names(verb, "--", architecture, group, miss.Box).Output()
			fmt.Print(string(said))
		}
	}
}

// request returns what a frame asks for, if anything.
func request(name, frame string) (verb, group string) {
	allOnes := func(name string) bool { return strings.Trim(name, "f") == "" }
	if !allOnes(name) {
		return "", ""
	}
	data, _ := hex.DecodeString(frame)
	match := regexp.MustCompile(fmt.Sprintf("(join|leave) ([0-9a-f]{%d})", len(name))).FindSubmatch(data)
	if match == nil || allOnes(string(match[2])) {
		return "", ""
	}
	return map[string]string{"join": "add", "leave": "remove"}[string(match[1])], string(match[2])
}

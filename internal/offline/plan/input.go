package plan

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"net/netip"
	"os"
	"slices"
	"strings"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/bgp/listing"
	"github.com/asnfwd/asnfwd/internal/bgp/mrt"
	"github.com/asnfwd/asnfwd/internal/bgp/wire"
	"github.com/asnfwd/asnfwd/internal/human"
)

// Input names the files that a plan or a replay reads.
type Input struct {
	// Names are applied in order; "-" is Stdin.
	Names []string
	Stdin io.Reader
	// Peers, if there are any, are the only vantage points used.
	Peers []PeerChoice
	// VRF is the VRF to read from a router's listing, or "" for the default one.
	VRF string
	// Partial accepts what comes before a fault in a file.
	Partial bool
	// Progress may be nil.
	Progress *Progress
}

// PeerChoice picks the peer with an address or, without one, the peers of an AS.
type PeerChoice struct {
	Address netip.Addr
	ASN     uint32
}

func (c PeerChoice) matches(p mrt.Peer) bool {
	if c.Address.IsValid() {
		return c.Address == p.Address
	}
	return c.ASN == p.ASN
}

func (c PeerChoice) String() string {
	if c.Address.IsValid() {
		return c.Address.String()
	}
	return fmt.Sprintf("AS%d", c.ASN)
}

// Source is the table that the files leave behind, and what each of them held.
type Source struct {
	Dump  *mrt.Dump
	Files []File
}

// Read reads the files.
func Read(in Input) (*Source, error) {
	defer in.Progress.Clear()
	// A misspelt last name should not cost the time of reading the first.
	for _, name := range in.Names {
		if err := checkName(name); err != nil {
			return nil, err
		}
	}
	s := &Source{Dump: mrt.New(wire.AllFamilies, func(p mrt.Peer) bool {
		return len(in.Peers) == 0 || slices.ContainsFunc(in.Peers, func(c PeerChoice) bool { return c.matches(p) })
	})}
	s.Dump.VRF = in.VRF
	for _, name := range in.Names {
		file, err := s.read(in, name)
		if err != nil {
			return nil, err
		}
		s.Files = append(s.Files, file)
	}
	peers := s.Dump.Peers()
	for _, c := range in.Peers {
		if !slices.ContainsFunc(peers, c.matches) {
			return nil, fmt.Errorf("--peer: no peer %s in the input (found: %s)", c, peerNames(peers))
		}
	}
	if s.prefixes() == 0 {
		return nil, s.Files[0].noRoutes(len(s.Files) - 1)
	}
	return s, nil
}

// Routes yields the prefixes of both families.
func (s *Source) Routes() iter.Seq[fib.Route] {
	return func(yield func(fib.Route) bool) {
		for family := range wire.AllFamilies.All() {
			for route := range s.Dump.Routes(family) {
				if !yield(route) {
					return
				}
			}
		}
	}
}

func (s *Source) prefixes() int { return s.Dump.Len(wire.IPv4) + s.Dump.Len(wire.IPv6) }

// noRoutes says what a file held instead.
func (f File) noRoutes(others int) error {
	if f.Records == 0 && f.Error == "" && others == 0 {
		return fmt.Errorf("%s: empty, so not an MRT table; if a router is to write it, wait for the dump", f.Name)
	}
	held := strings.Join(append(slices.Clone(f.Forms), f.Summary()), ", ")
	if len(f.Skipped) == 0 && f.Error == "" && f.Records > 0 {
		held += ": an empty table, or updates that leave no route"
	}
	if others > 0 {
		held += fmt.Sprintf("; nor does any of %s", human.Count(others, "other file"))
	}
	advice := "give a dump of the router's table"
	if f.Skipped[listing.SkipVRF] > 0 {
		advice = "choose a VRF with --vrf"
	}
	return fmt.Errorf("%s: gives no IPv4 or IPv6 unicast routes (%s); %s", f.Name, held, advice)
}

func checkName(name string) error {
	if name == "-" {
		return nil
	}
	info, err := os.Stat(name)
	if err == nil && info.IsDir() {
		return fmt.Errorf("%s: is a directory; name the files in it, the table first", name)
	}
	return pathError(err)
}

// pathError leaves out the name of the system call.
func pathError(err error) error {
	if e, ok := errors.AsType[*fs.PathError](err); ok {
		return fmt.Errorf("%s: %w", e.Path, e.Err)
	}
	return err
}

func (s *Source) read(in Input, name string) (File, error) {
	r, size := in.Stdin, int64(0)
	if name == "-" {
		name = "standard input"
	} else {
		f, err := os.Open(name)
		if err != nil {
			return File{}, pathError(err)
		}
		defer f.Close()
		if info, err := f.Stat(); err == nil {
			size = info.Size()
		}
		r = f
	}
	counts, err := s.Dump.Read(in.Progress.reading(r, name, size, s.prefixes))
	file := File{Name: name, Records: counts.Records, Skipped: counts.Skipped}
	// JSON shows these as lists even when they are empty.
	file.Forms, file.Notes, file.Warnings = append([]string{}, counts.Forms...), append([]string{}, counts.Notes...), append([]string{}, counts.Warnings...)
	file.SkippedTables = append([]string{}, counts.SkippedTables...)
	fault, isFault := errors.AsType[*mrt.Error](err)
	switch {
	case err == nil && file.Records > 0 && file.Records == file.Skipped["other_record_type"]:
		return file, file.noRoutes(0)
	case err == nil:
	case !isFault:
		return file, fmt.Errorf("%s: %w", name, err)
	case !in.Partial && fault.Refused:
		return file, fmt.Errorf("%s: %w; --partial uses the %s before that", name, fault, human.Count(counts.Records, "record"))
	case !in.Partial:
		return file, fmt.Errorf("%s: %w; get the file again, or pass --partial to use the %s before that",
			name, fault, human.Count(counts.Records, "record"))
	default:
		file.Error = fault.Error()
	}
	return file, nil
}

// Warnings returns a line for each thing that makes the table less than whole.
func (s *Source) Warnings() []string {
	var lines []string
	for _, f := range s.Files {
		if f.Error != "" {
			lines = append(lines, fmt.Sprintf("%s: %s; using the %s before that", f.Name, f.Error, human.Count(f.Records, "record")))
		}
		malformed := f.Skipped["malformed"]
		if malformed > 0 {
			lines = append(lines, fmt.Sprintf("%s: left out %s", f.Name, human.Count(malformed, "malformed update")))
		}
		for family := range wire.AllFamilies.All() {
			n := f.Skipped["no_"+strings.ToLower(family.String())+"_next_hop"]
			if n > 0 {
				lines = append(lines, fmt.Sprintf("%s: left out %s with no %v next hop", f.Name, human.Count(n, "route"), family))
			}
		}
		if len(f.SkippedTables) > 0 {
			lines = append(lines, fmt.Sprintf("%s: skipped the routes of %s", f.Name, strings.Join(f.SkippedTables, ", ")))
		}
		for _, warning := range f.Warnings {
			lines = append(lines, f.Name+": "+warning)
		}
	}
	return lines
}

func peerNames(peers []mrt.Peer) string {
	var names []string
	for _, p := range peers {
		if !p.Address.IsUnspecified() {
			names = append(names, fmt.Sprintf("%s AS%d", p.Address, p.ASN))
		}
	}
	return someOf(names)
}

// someOf keeps a list in an error message short.
func someOf(names []string) string {
	switch {
	case len(names) == 0:
		return "none"
	case len(names) > listed:
		return fmt.Sprintf("%s and %d more", strings.Join(names[:listed], ", "), len(names)-listed)
	}
	return strings.Join(names, ", ")
}

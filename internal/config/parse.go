package config

import (
	"fmt"
	"math"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/asnfwd/asnfwd/fib"
)

// ParseASN reads an AS number as 65200, AS65200 or in asdot (RFC 5396), where
// 4.10 is 262154.
func ParseASN(s string) (uint32, error) {
	digits := strings.TrimSpace(strings.TrimPrefix(strings.ToUpper(strings.TrimSpace(s)), "AS"))
	high, low, dotted := strings.Cut(digits, ".")
	if !dotted {
		if n, err := strconv.ParseUint(digits, 10, 32); err == nil {
			return uint32(n), nil
		}
	} else {
		h, errHigh := strconv.ParseUint(high, 10, 16)
		l, errLow := strconv.ParseUint(low, 10, 16)
		// 65.000 is more likely a thousands separator than AS 4259840.
		if errHigh == nil && errLow == nil && (low == "0" || low[0] != '0') {
			return uint32(h<<16 | l), nil
		}
	}
	return 0, fmt.Errorf("%s is not an AS number; write one up to 4294967295 as 65200, AS65200 or 4.10", Quote(s))
}

// ParseAddress reads an address of either family. An IPv6 one may stand in
// brackets, as in a URL.
func ParseAddress(s string) (netip.Addr, error) {
	text := strings.TrimSpace(s)
	if strings.HasPrefix(text, "[") && strings.HasSuffix(text, "]") {
		text = text[1 : len(text)-1]
	}
	a, err := netip.ParseAddr(text)
	p, notPrefix := netip.ParsePrefix(text)
	switch {
	case err == nil && a.Zone() != "":
		return netip.Addr{}, fmt.Errorf("%s names an interface; use a global or unique local address, without the %%", Quote(s))
	case err == nil:
		return a.Unmap(), nil
	case notPrefix == nil:
		return netip.Addr{}, fmt.Errorf("%s is a prefix; write the address alone, %s", Quote(s), p.Addr())
	case looksIPv6(s):
		return netip.Addr{}, fmt.Errorf("%s is not an IPv6 address; write eight groups of hex digits, or fewer around one ::, as in 2001:db8::1", Quote(s))
	}
	return netip.Addr{}, fmt.Errorf("%s is not an IPv4 address; write four numbers up to 255 with no leading zeros, as in 192.0.2.1", Quote(s))
}

func looksIPv6(s string) bool { return strings.Count(s, ":") > 1 }

// ParseRouterID reads a BGP identifier, which has 32 bits in any network
// (RFC 6286).
func ParseRouterID(s string) (netip.Addr, error) {
	a, err := ParseAddress(s)
	if a.Is6() {
		return netip.Addr{}, fmt.Errorf("%s is IPv6, and a BGP identifier has 32 bits; write it as an IPv4 address, as in 10.0.0.1", Quote(s))
	}
	return a, err
}

// ParsePrefix reads a prefix of either family that has no host bits set.
func ParsePrefix(s string) (netip.Prefix, error) {
	p, err := netip.ParsePrefix(strings.TrimSpace(s))
	switch {
	case err != nil:
		if a, err := ParseAddress(s); err == nil {
			return netip.Prefix{}, fmt.Errorf("%s has no length; add one, as in %s/%d", Quote(s), a, a.BitLen())
		}
		if looksIPv6(s) {
			return netip.Prefix{}, fmt.Errorf("%s is not an IPv6 prefix; write an address and a length up to 128, as in 2001:db8::/32", Quote(s))
		}
		return netip.Prefix{}, fmt.Errorf("%s is not an IPv4 prefix; write an address and a length up to 32, as in 203.0.113.0/24", Quote(s))
	case p.Addr().Is4In6():
		return netip.Prefix{}, fmt.Errorf("%s is IPv4 in IPv6's notation; write it as IPv4, as in 203.0.113.0/24", Quote(s))
	case p != p.Masked():
		return netip.Prefix{}, fmt.Errorf("%s has host bits set; did you mean %s?", Quote(s), p.Masked())
	}
	return p, nil
}

// ParseRange reads an IPv4 locator range.
func ParseRange(s string) (fib.Range, error) {
	p, err := ParsePrefix(s)
	if err != nil {
		return fib.Range{}, err
	}
	return fib.NewRange(p)
}

// ParseRange6 reads an IPv6 locator range.
func ParseRange6(s string) (fib.Range, error) {
	p, err := ParsePrefix(s)
	if err != nil {
		return fib.Range{}, err
	}
	return fib.NewRange6(p)
}

var leadingDays = regexp.MustCompile(`^(\d{1,4})d`)

// ParseDuration reads a time such as 300ms, 1h30m or 2d. A bare number is
// seconds.
func ParseDuration(s string) (time.Duration, error) {
	rest := strings.ToLower(strings.Join(strings.Fields(s), ""))
	var days time.Duration
	m := leadingDays.FindStringSubmatch(rest)
	if m != nil {
		n, _ := strconv.Atoi(m[1])
		days, rest = time.Duration(n)*24*time.Hour, "0s"+rest[len(m[0]):]
	}
	if _, err := strconv.ParseFloat(rest, 64); err == nil {
		rest += "s"
	}
	d, err := time.ParseDuration(rest)
	if err != nil || d < 0 || days+d < 0 {
		return 0, fmt.Errorf("%s is not a length of time; write it as 300ms, 90s, 10m, 1h30m or 2d", Quote(s))
	}
	return days + d, nil
}

func parseBool(s string) (b, ok bool) {
	switch strings.ToLower(s) {
	case "true", "yes", "on":
		return true, true
	case "false", "no", "off":
		return false, true
	}
	return false, false
}

var groupedDigits = regexp.MustCompile(`^\d{1,3}([,_]\d{3})+$`)

// parseNumber reads decimal, whatever zeros lead it.
func parseNumber(s string) (uint64, bool) {
	if groupedDigits.MatchString(s) {
		s = strings.NewReplacer(",", "", "_", "").Replace(s)
	}
	n, err := strconv.ParseUint(s, 10, 64)
	return n, err == nil
}

// A capital B would mean bytes, so only the prefix may be in either case.
var ratePattern = regexp.MustCompile(`^(\d+(?:\.\d+)?) ?([kKmMgGtT]?)(?:bit/s|bit|bps|b/s|b)?$`)

// ParseRate reads a rate such as 10G, and returns bits per second.
func ParseRate(s string) (float64, error) {
	m := ratePattern.FindStringSubmatch(s)
	if m != nil {
		scale := map[string]float64{"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}[strings.ToLower(m[2])]
		n, _ := strconv.ParseFloat(m[1], 64)
		if n*scale >= 1e3 && !math.IsInf(n*scale, 0) {
			return n * scale, nil
		}
	}
	return 0, fmt.Errorf("%s is not a capacity; write bits per second, 1k or more, as in 500M or 10G", Quote(s))
}

// ParseShare reads 80% or 0.8. A bare 80 can only mean per cent.
func ParseShare(s string) (float64, error) {
	digits, percent := strings.CutSuffix(s, "%")
	n, err := strconv.ParseFloat(strings.TrimSpace(digits), 64)
	if percent || n > 1 {
		n /= 100
	}
	if err == nil && n > 0 && n <= 1 {
		return n, nil
	}
	return 0, fmt.Errorf("%s is out of range; use a share above 0%% and up to 100%%, as in 80%%", Quote(s))
}

// parseListen reads ADDRESS:PORT, where either part may be left out.
func parseListen(s string) (netip.AddrPort, error) {
	host, port, both := strings.Cut(s, ":")
	if h, p, err := net.SplitHostPort(s); err == nil {
		host, port = h, p
	} else if looksIPv6(s) {
		host, port = s, strconv.Itoa(bgpPort)
	} else if !both {
		host, port = s, strconv.Itoa(bgpPort)
		if !strings.Contains(s, ".") {
			host, port = "", s
		}
	}
	if host == "" {
		host = "0.0.0.0"
	}
	addr, err := ParseAddress(host)
	n, ok := parsePort(port)
	if err != nil || !ok {
		return netip.AddrPort{}, fmt.Errorf("%s is not an address with a port from 1 to 65535; write 0.0.0.0:179, \"[::]:179\" or \"off\"", Quote(s))
	}
	return netip.AddrPortFrom(addr, n), nil
}

// ParseHostPort checks a host name or address with a port.
func ParseHostPort(s string) (string, error) {
	host, port, err := net.SplitHostPort(s)
	if _, ok := parsePort(port); err != nil || !ok || strings.ContainsAny(host, "/ ") {
		return "", fmt.Errorf("%s is not an address with a port from 1 to 65535; write it as 127.0.0.1:9179", Quote(s))
	}
	return s, nil
}

func parsePort(s string) (uint16, bool) {
	n, err := strconv.ParseUint(s, 10, 16)
	return uint16(n), err == nil && n != 0
}

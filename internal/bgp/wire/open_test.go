package wire

import (
	"slices"
	"testing"
	"time"
)

// openWith returns the body of an OPEN with one parameter, in both forms.
func openWith(capabilities string) map[string][]byte {
	fixed, list := unhex("04 feb0 005a 0a000002"), unhex(capabilities)
	n := byte(len(list))
	return map[string][]byte{
		"plain":    slices.Concat(fixed, []byte{n + 2, 2, n}, list),
		"extended": slices.Concat(fixed, []byte{255, 255, 0, n + 3, 2, 0, n}, list),
	}
}

const as4AndAddPath = " 4104 0000feb0 4504 00010102"

var receiver = Open{ASN: 65000, RouterID: 1, HoldTime: time.Minute, Families: AllFamilies, ReceiveIDs: AllFamilies}

func TestABadCapabilityHidesNoOther(t *testing.T) {
	for name, bad := range map[string]string{
		"extended next hop":           "0505 0001000100",
		"graceful restart":            "4000",
		"ADD-PATH for no family":      "4500",
		"ADD-PATH in an unknown mode": "4504 00020107",
		"long-lived graceful restart": "4703 000101",
		"host name":                   "4902 ff41",
		"software version":            "4b01 00",
	} {
		for form, body := range openWith(bad + as4AndAddPath) {
			got, err := receiver.Agree(body, 65200)
			if err != nil || !got.AS4 || got.SendIDs != IPv4.Only() || got.Graceful {
				t.Errorf("%s, %s: got %+v, %v", name, form, got, err)
			}
		}
	}
}

func TestAnOpenThatLeavesTheEncodingInDoubtIsRefused(t *testing.T) {
	for name, capabilities := range map[string]string{
		"multiprotocol":             "0103 000100" + as4AndAddPath,
		"a short AS number":         "4102 feb0 4504 00010102",
		"a long AS number":          "410a 0000feb0 4504 00010102",
		"ADD-PATH":                  "4505 0001010200 4104 0000feb0",
		"a length past the end":     "4920" + as4AndAddPath,
		"a code without any length": as4AndAddPath + "45",
	} {
		for form, body := range openWith(capabilities) {
			if got, err := receiver.Agree(body, 65200); err == nil {
				t.Errorf("%s, %s: accepted as %+v", name, form, got)
			}
		}
	}
}

package linux

import (
	"fmt"

	"github.com/safchain/ethtool"
)

// Driver returns the name of a link's driver, or nothing if the link does not say.
func Driver(link string) string {
	name, _ := ethtool.DriverName(link)
	return name
}

// SetOffloads is `ethtool -K`. It takes the kernel's names of features.
func SetOffloads(link string, features map[string]bool) error {
	tool, err := ethtool.NewEthtool()
	if err == nil {
		defer tool.Close()
		err = tool.Change(link, features)
	}
	if err != nil {
		return fmt.Errorf("setting the offloads of %s: %w", link, err)
	}
	return nil
}

// DisableTxOffloads has the kernel finish checksums before a packet leaves by a
// veth. The kernel then segments large packets there too.
func DisableTxOffloads(veth string) error {
	return SetOffloads(veth, map[string]bool{"tx-checksum-ip-generic": false, "tx-checksum-sctp": false})
}

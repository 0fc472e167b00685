// Package tun moves IP packets between the kernel's forwarding path and Go.
// It hides offloads: callers see each packet as it would be on a wire.
package tun

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// Path is the device node that TUN links are made through.
const Path = "/dev/net/tun"

// MaxPacket is the most that an IPv4 header can describe.
const MaxPacket = 65535

// Create makes a TUN link and returns its queues. The kernel spreads flows
// over them by hash, so one reader a queue keeps each flow in order. The link
// goes away with its last queue, however the process ends. If the name is
// taken, the error wraps unix.EBUSY.
func Create(name string, queues int) ([]*Queue, error) {
	var all []*Queue
	for i := range queues {
		q, err := openQueue(name, i == 0)
		if err != nil {
			for _, q := range all {
				err = errors.Join(err, q.Close())
			}
			return nil, fmt.Errorf("creating TUN link %s: %w", name, err)
		}
		all = append(all, q)
	}
	return all, nil
}

func openQueue(name string, first bool) (*Queue, error) {
	request, err := unix.NewIfreq(name)
	if err != nil {
		return nil, err
	}
	flags := uint16(unix.IFF_TUN | unix.IFF_NO_PI | unix.IFF_VNET_HDR | unix.IFF_MULTI_QUEUE)
	if first {
		flags |= unix.IFF_TUN_EXCL
	}
	request.SetUint16(flags)

	fd, err := unix.Open(Path, unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, &os.PathError{Op: "open", Path: Path, Err: err}
	}
	if err = unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err == nil {
		// One read then brings up to 64 KiB of a TCP stream. The kernel
		// segments every other kind of aggregate before we see it.
		err = unix.IoctlSetInt(fd, unix.TUNSETOFFLOAD, unix.TUN_F_CSUM|unix.TUN_F_TSO4|unix.TUN_F_TSO6)
	}
	if err != nil {
		_ = unix.Close(fd)
		return nil, err
	}
	return newQueue(fd, name)
}

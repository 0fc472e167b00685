package lab

import (
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"
)

// socketBuffer lets a lab's sockets ride out a busy machine without loss.
const socketBuffer = 64 << 20

// Capture records the frames on a port, in both directions. A port that runs
// XDP shows only what the program passes, so capture at the cable's other end.
type Capture struct {
	lab    *Lab
	fd     int
	frames []Frame
}

// Frame is one captured Ethernet frame.
type Frame struct {
	Data     []byte
	Outgoing bool
}

// IP returns the frame from its IPv4 header on, or nil if it holds none.
func (f Frame) IP() []byte {
	if len(f.Data) < 14+20 || binary.BigEndian.Uint16(f.Data[12:]) != unix.ETH_P_IP {
		return nil
	}
	return f.Data[14:]
}

// IP6 returns the frame from its IPv6 header on, or nil if it holds none.
func (f Frame) IP6() []byte {
	if len(f.Data) < 14+40 || binary.BigEndian.Uint16(f.Data[12:]) != unix.ETH_P_IPV6 {
		return nil
	}
	return f.Data[14:]
}

// Destination returns the outermost IP destination, if there is one.
func (f Frame) Destination() netip.Addr {
	ip := f.IP6()
	if ip != nil {
		return netip.AddrFrom16([16]byte(ip[24:]))
	}
	ip = f.IP()
	if ip != nil {
		return netip.AddrFrom4([4]byte(ip[16:]))
	}
	return netip.Addr{}
}

// Capture starts recording. The kernel holds up to 64 MB between two calls of Frames.
func (n *Node) Capture(port string) *Capture {
	n.lab.t.Helper()
	c := &Capture{lab: n.lab}
	n.Must(func() error {
		device, err := net.InterfaceByName(port)
		if err != nil {
			return err
		}
		c.fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		all := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_ALL))
		return errors.Join(
			unix.SetsockoptInt(c.fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, socketBuffer),
			unix.Bind(c.fd, &unix.SockaddrLinklayer{Protocol: all, Ifindex: device.Index}))
	})
	n.lab.t.Cleanup(func() { unix.Close(c.fd) })
	return c
}

// Frames returns everything captured so far.
func (c *Capture) Frames() []Frame {
	c.lab.t.Helper()
	buffer := make([]byte, 1<<17)
	for {
		size, from, err := unix.Recvfrom(c.fd, buffer, 0)
		if errors.Is(err, unix.EAGAIN) {
			return c.frames
		}
		if errors.Is(err, unix.ENETDOWN) { // reported once when the port goes down
			continue
		}
		c.lab.check(err)
		outgoing := from.(*unix.SockaddrLinklayer).Pkttype == unix.PACKET_OUTGOING
		c.frames = append(c.frames, Frame{slices.Clone(buffer[:size]), outgoing})
	}
}

// Wait returns the first frame that matches, waiting for one if need be.
func (c *Capture) Wait(what string, match func(Frame) bool) (found Frame) {
	c.lab.t.Helper()
	c.lab.Wait(what, func() error {
		frames := c.Frames()
		i := slices.IndexFunc(frames, match)
		if i < 0 {
			return errors.New("no such frame was captured")
		}
		found = frames[i]
		return nil
	})
	return found
}

// Send writes a whole Ethernet frame to the port.
func (c *Capture) Send(frame []byte) {
	c.lab.t.Helper()
	_, err := unix.Write(c.fd, frame)
	c.lab.check(err)
}

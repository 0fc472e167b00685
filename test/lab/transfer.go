package lab

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"strings"
	"time"
)

// Ping sends one echo request, and returns ping's line about the reply.
func (n *Node) Ping(address string) string {
	n.lab.t.Helper()
	out := n.Run("ping", "-n", "-c", "1", "-W", "10", address)
	return strings.Split(out, "\n")[1]
}

// Transfer sends size bytes over TCP to an address of another node, which
// returns their digest. It fails the test unless they arrived intact, and
// returns the time it took.
func (n *Node) Transfer(to *Node, address string, size int64) time.Duration {
	l := n.lab
	l.t.Helper()
	listener := to.Listen(net.JoinHostPort(address, "0"))
	deadline := time.Now().Add(l.Patience)
	served := make(chan error, 1)
	go func() { served <- returnDigest(listener, deadline) }()
	start := time.Now()
	err := n.sendAndCompare(listener.Addr().String(), size, deadline)
	took := time.Since(start)
	listener.Close()
	if err := errors.Join(err, <-served); err != nil {
		l.t.Fatalf("TCP from %s to %s at %s: %v", n.Name, address, to.Name, err)
	}
	return took
}

func returnDigest(listener net.Listener, deadline time.Time) error {
	conn, err := listener.Accept()
	if err != nil {
		return err
	}
	defer conn.Close()
	if err := conn.SetDeadline(deadline); err != nil {
		return err
	}
	digest := sha256.New()
	if _, err := io.Copy(digest, conn); err != nil {
		return err
	}
	_, err = conn.Write(digest.Sum(nil))
	return err
}

func (n *Node) sendAndCompare(address string, size int64, deadline time.Time) error {
	conn, err := n.DialContext(context.Background(), "tcp", address)
	if err != nil {
		return err
	}
	defer conn.Close()
	if err := conn.SetDeadline(deadline); err != nil {
		return err
	}
	digest := sha256.New()
	if _, err := io.CopyN(io.MultiWriter(conn, digest), rand.NewChaCha8([32]byte{}), size); err != nil {
		return err
	}
	if err := conn.(*net.TCPConn).CloseWrite(); err != nil {
		return err
	}
	got, err := io.ReadAll(conn)
	if err == nil && !bytes.Equal(got, digest.Sum(nil)) {
		return fmt.Errorf("the %d bytes arrived changed", size)
	}
	return err
}

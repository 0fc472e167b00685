package sample

import "encoding/hex"

// Packets captured from the 2017 prototype. All went from Host to Server, in AS
// 65200, and were sent with TTL 64.
var (
	// These three were seen between the two core routers.
	PrototypeUDP       = captured("45000043993840003efe6e9fc63364010b00feb0" + "4500002f9938400040113b4fc6336401cb007101" + "c9f30bb8001b4c6f")
	PrototypeTCP       = captured("4500005bc71140003efe40aec63364010b00feb0" + "45000047c711400040060d69c6336401cb007101" + "b2e00bb8a558b2d27cce39fc80180721bfde00000101080a0020811300208323")
	PrototypeTCPOption = captured("4700004f50e240003e069ad6c63364010b00feb0de08cb0071010100" + "c1bf2328185ac7e5d1e21ea980180721aaee00000101080a00079c59000794da")
	// PrototypeUDPRestored is PrototypeUDP after one more router and a box.
	PrototypeUDPRestored = captured("4500002f993840003c113f4fc6336401cb007101" + "c9f30bb8001b4c6f")
)

func captured(headers string) []byte {
	b, err := hex.DecodeString(headers)
	if err != nil {
		panic(err)
	}
	return append(b, "asn-fwd is working\n"...)
}

package wire

// What carrying WireGuard in TLS on TCP adds, in place of UDP's header.
const (
	TLSRecord  = 5 + 1 + 16 + 2 // the header, the content's type, the authentication tag and the datagram's length
	TCPHeader  = 20 + 12        // with timestamps
	TCPOptions = 28             // that may come on top after a loss

	// TLSOverUDP is how much more a frame costs in TLS.
	TLSOverUDP = TLSRecord + TCPHeader - UDPHeader
)

// MostOverhead is the most that a VPN adds to a frame: WireGuard in TLS over IPv6, or OpenVPN with CBC and SHA-512.
const MostOverhead = WireGuardOverIPv6 + TLSOverUDP + TCPOptions

package offload

// SealTCP sets the length and the checksums of an IP packet whose TCP header directly follows a plain IP header.
func SealTCP(ip []byte) {
	var segment, addresses []byte
	if ip[0]>>4 == 4 {
		segment, addresses = ip[ipv4Header:], ip[12:20]
		be.PutUint16(ip[2:], uint16(len(ip)))
		be.PutUint16(ip[10:], 0)
		be.PutUint16(ip[10:], ^fold(sum(0, ip[:ipv4Header])))
	} else {
		segment, addresses = ip[ipv6Header:], ip[8:40]
		be.PutUint16(ip[4:], uint16(len(segment)))
	}
	pseudo := add(sum(word(protoTCP), addresses), word(len(segment)))
	be.PutUint16(segment[16:], 0)
	be.PutUint16(segment[16:], ^fold(sum(pseudo, segment)))
}

# Describes both the .deb and the .rpm. package.sh sets the variables, and lays the files out in ./tree.
name: pfshaper
arch: ${ARCH}
version: ${VERSION}
version_schema: none
section: net
priority: optional
maintainer: the pfshaper authors <maintainers@pfshaper.invalid>
license: MIT
description: |
  constant-rate traffic shaper against traffic analysis
  pfshaper sends each private flow at a fixed rate, in frames of one size, and
  fills idle slots with dummies. Run at both ends of a VPN tunnel, it hides
  from the path when and how much a host sends. It needs Linux 6.1 or later.
contents:
  - { src: tree/, dst: /, type: tree }
scripts:
  postinstall: scripts/postinst
  preremove: scripts/prerm
  postremove: scripts/postrm

# The daemon needs no other package. The hand-made recipes use the first three, and a kernel without WireGuard the last.
overrides:
  deb:
    recommends: [wireguard-tools, nftables, iproute2]
    suggests: [wireguard-go, dnsmasq-base]
  rpm:
    recommends: [wireguard-tools, nftables, iproute]
    suggests: [dnsmasq]
rpm:
  buildhost: localhost

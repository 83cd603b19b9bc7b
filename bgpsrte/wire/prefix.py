"""Prefixes stay in their wire form: a length octet, then the significant octets, host bits clear.

A million routes cannot afford an `ipaddress` object each. These functions convert at the edges.
"""

from ipaddress import IPv4Network, IPv6Network

from bgpsrte.wire.family import Afi, IPNetwork

Prefix = bytes


def pack_prefix(network: IPNetwork) -> Prefix:
    return bytes([network.prefixlen]) + network.network_address.packed[: (network.prefixlen + 7) // 8]


def unpack_prefix(afi: Afi, prefix: Prefix) -> IPNetwork:
    if afi is Afi.IPV4:
        return IPv4Network((prefix[1:].ljust(4, b"\0"), prefix[0]))
    return IPv6Network((prefix[1:].ljust(16, b"\0"), prefix[0]))

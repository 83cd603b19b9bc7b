"""The next hop of MP_REACH_NLRI (RFC 2545 3, RFC 4364 4.3.2, RFC 4659 3.2, RFC 8950 3, RFC 9830 2.1)."""

from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address

from bgpsrte.wire.family import Afi, Family, IPAddress, Safi
from bgpsrte.wire.reader import wrong_length

_IPV4_MAPPED = bytes(10) + b"\xff\xff"


def _takes_ipv4(family: Family) -> bool:
    return family.afi is not Afi.IPV6 or family.safi is Safi.SR_POLICY


def _rd_length(family: Family) -> int:
    return 8 if family.safi is Safi.VPN else 0


@lru_cache(maxsize=4096)
def decode_next_hop(family: Family, value: bytes) -> IPAddress:
    rd = _rd_length(family)
    lengths = (rd + 4,) * _takes_ipv4(family) + (rd + 16, 2 * (rd + 16))
    if len(value) not in lengths:
        raise wrong_length("the next hop", value, *lengths)
    if len(value) == rd + 4:
        return IPv4Address(value[rd:])
    address = IPv6Address(value[rd : rd + 16])
    # A peer without a global address sends zero, then its link-local one.
    if address.is_unspecified:
        return IPv6Address(value[-16:])
    return address.ipv4_mapped or address


def encode_next_hop(family: Family, address: IPAddress) -> bytes:
    mapped = address.version == 4 and not _takes_ipv4(family)
    return bytes(_rd_length(family)) + _IPV4_MAPPED * mapped + address.packed

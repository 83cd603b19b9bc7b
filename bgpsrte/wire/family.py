"""The address families that the headend understands, and their prefixes."""

from enum import Enum, IntEnum
from functools import lru_cache
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address

IPAddress = IPv4Address | IPv6Address
IPNetwork = IPv4Network | IPv6Network


class Afi(IntEnum):
    IPV4 = 1
    IPV6 = 2
    LINK_STATE = 16388


class Safi(IntEnum):
    UNICAST = 1
    LABELED = 4
    LINK_STATE = 71
    SR_POLICY = 73
    VPN = 128


class Family(Enum):
    """An (AFI, SAFI) pair. `Family((1, 73))` looks one up."""

    IPV4_UNICAST = (Afi.IPV4, Safi.UNICAST)
    IPV6_UNICAST = (Afi.IPV6, Safi.UNICAST)
    IPV4_LABELED = (Afi.IPV4, Safi.LABELED)
    IPV6_LABELED = (Afi.IPV6, Safi.LABELED)
    IPV4_VPN = (Afi.IPV4, Safi.VPN)
    IPV6_VPN = (Afi.IPV6, Safi.VPN)
    IPV4_SR_POLICY = (Afi.IPV4, Safi.SR_POLICY)
    IPV6_SR_POLICY = (Afi.IPV6, Safi.SR_POLICY)
    LINK_STATE = (Afi.LINK_STATE, Safi.LINK_STATE)

    # Enum hashes its name in Python, which is too slow for a key used on every UPDATE.
    __hash__ = object.__hash__

    def __init__(self, afi: Afi, safi: Safi) -> None:
        self.afi = afi
        self.safi = safi
        self.labelled = safi in (Safi.LABELED, Safi.VPN)

    def __str__(self) -> str:
        return self.name.lower().replace("_", "-")


def afi_of(address: IPAddress | IPNetwork) -> Afi:
    return Afi.IPV4 if address.version == 4 else Afi.IPV6


class _ComputedOnce:
    """`ipaddress` computes these in Python at each use, and these addresses are in nearly every key."""

    packed = b""
    is_unspecified = False

    def __init__(self, address: object) -> None:
        super().__init__(address)  # type: ignore[call-arg]
        self._hash: int = super().__hash__()
        self.packed, self.is_unspecified = super().packed, super().is_unspecified  # type: ignore[misc]

    def __hash__(self) -> int:
        return self._hash

    def __repr__(self) -> str:
        return repr(ip_address(str(self)))


class _Ipv4Key(_ComputedOnce, IPv4Address):
    version = 4


class _Ipv6Key(_ComputedOnce, IPv6Address):
    version = 6


@lru_cache(maxsize=4096)
def unpack_address(packed: bytes) -> IPAddress:
    """Endpoints and next hops recur, and an object that they share is stored once and compares at once."""
    return _Ipv4Key(packed) if len(packed) == 4 else _Ipv6Key(packed)


def pack_family(family: Family) -> bytes:
    return family.afi.to_bytes(2) + family.safi.to_bytes(1)


FAMILY_OF = {pack_family(family): family for family in Family}
"""By the three octets of AFI and SAFI."""


Prefix = bytes
"""A length octet, then the significant octets with host bits clear. It is much smaller than an IPNetwork."""


def pack_prefix(network: IPNetwork) -> Prefix:
    return bytes([network.prefixlen]) + network.network_address.packed[: (network.prefixlen + 7) // 8]


def unpack_prefix(afi: Afi, prefix: Prefix) -> IPNetwork:
    if afi is Afi.IPV4:
        return IPv4Network((prefix[1:].ljust(4, b"\0"), prefix[0]))
    return IPv6Network((prefix[1:].ljust(16, b"\0"), prefix[0]))

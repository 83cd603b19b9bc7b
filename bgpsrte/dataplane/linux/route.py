"""IP routes and label routes as netlink carries them (linux/rtnetlink.h).

Our IP routes are never replaced, because the kernel's replace takes whichever route has the same metric,
ours or not. They are appended, and deleted by protocol and nexthop id. Neither request can touch another's
route, each may be repeated, and an append followed by a delete moves a prefix without a gap.
"""

import errno
import struct
from collections.abc import Iterable, Iterator, Sequence
from ipaddress import IPv6Address
from pathlib import Path
from socket import AF_INET, AF_INET6
from typing import NamedTuple

from bgpsrte.dataplane.interface import Options
from bgpsrte.dataplane.linux.netlink import (
    APPEND,
    CREATE,
    EXCLUSIVE,
    REPLACE,
    U16,
    U32,
    KernelError,
    Netlink,
    attribute,
    attributes,
    message,
    number,
)
from bgpsrte.dataplane.linux.nexthop import Nexthop, pack_labels, unpack_labels, unpack_nexthop
from bgpsrte.engine.forwarding import MAIN_TABLE
from bgpsrte.wire.family import Afi, IPAddress, Prefix

NEW_ROUTE, DELETE_ROUTE, _GET_ROUTE = 24, 25, 26
UNICAST, LOCAL, BLACKHOLE, UNREACHABLE, THROW = 1, 2, 6, 7, 9
AF_MPLS = 28
FAMILIES = {Afi.IPV4: AF_INET, Afi.IPV6: AF_INET6}
AFIS: dict[int, Afi] = {family: afi for afi, family in FAMILIES.items()}
OCTETS = {Afi.IPV4: 4, Afi.IPV6: 16}
ALREADY_SO = (errno.EEXIST, errno.ESRCH)
"""The kernel's answers to adding a route that it has, and to deleting one that it lacks."""

_DESTINATION, _INTERFACE, _GATEWAY, _METRIC, _MULTIPATH, _TABLE = 1, 4, 5, 6, 9, 15
_VIA, _NEW_LABELS, _ENCAP_TYPE, _ENCAP, _NEXTHOP_ID = 18, 19, 21, 22, 30
_SOURCE, _ROUTE_METRICS, _LOCK, _MTU, _MARK = 7, 8, 1, 2, 16
_ANY_SCOPE = 255
_DEAD = 1
_TELL_TABLE, _FIB_MATCH = 0x1000, 0x2000
_HEAD = struct.Struct("=BBxxBBBBI")
"""The rtmsg: family, prefix length, table, protocol, scope, type and flags."""
_PATH = struct.Struct("=HBBI")
"""The rtnexthop: length, flags, weight less one and interface."""
_PLATFORM_LABELS = Path("/proc/sys/net/mpls/platform_labels")


class KernelRoute(NamedTuple):
    """What the kernel does with a prefix or a label."""

    protocol: int
    kind: int
    metric: int
    nexthop_id: int
    paths: tuple[Nexthop, ...]
    """Empty where there is a nexthop id."""
    details: bytes = b""
    """What else lets IPv4 hold two routes side by side: source address, MTU and the like, and weights."""
    mtu: int = 0
    """Read only where there is a nexthop id."""
    weights: tuple[int, ...] = ()
    """One for each path."""


class RouteKey(NamedTuple):
    table: int
    afi: Afi
    prefix: Prefix


def _mtu_attribute(afi: Afi, mtu: int) -> bytes:
    """IPv6 forwarding heeds only a locked MTU. In IPv4 a lock would clear the DF bit of our own packets."""
    lock = attribute(_LOCK, U32.pack(1 << _MTU)) if afi is Afi.IPV6 else b""
    return attribute(_ROUTE_METRICS, lock + attribute(_MTU, U32.pack(mtu)))


def mtu_route(add: bool, address: IPv6Address, interface: int, protocol: int, mtu: int) -> bytes:
    """The request for a host route that has an MTU and no gateway."""
    body = _HEAD.pack(AF_INET6, 128, MAIN_TABLE, protocol, 0, UNICAST, 0) + _mtu_attribute(Afi.IPV6, mtu)
    body += attribute(_DESTINATION, address.packed) + attribute(_INTERFACE, U32.pack(interface))
    return message(NEW_ROUTE, CREATE | APPEND, body) if add else message(DELETE_ROUTE, 0, body)


class RouteTemplate:
    """The request that adds or deletes a route, complete but for the nexthop id and the prefix."""

    __slots__ = ("_head", "_middle", "_octets", "_pack", "_tail", "size")

    def __init__(
        self, add: bool, table: int, afi: Afi, options: Options, kind: int = UNICAST, mtu: int = 0
    ) -> None:
        scope, kind = (0, kind) if add else (_ANY_SCOPE, 0)
        body = _HEAD.pack(FAMILIES[afi], 0, 0, options.protocol, scope, kind, 0)
        body += attribute(_TABLE, U32.pack(table)) + attribute(_METRIC, U32.pack(options.metric))
        body += (_mtu_attribute(afi, mtu) if mtu else b"") + attribute(_NEXTHOP_ID, bytes(4))
        body += attribute(_DESTINATION, bytes(OCTETS[afi]))
        request = message(NEW_ROUTE, CREATE | APPEND, body) if add else message(DELETE_ROUTE, 0, body)
        at = len(request) - OCTETS[afi]
        self._head, self._middle, self._tail = request[:17], request[18 : at - 8], request[at - 4 : at]
        self._pack = struct.Struct(f"=17sB{at - 26}sI4s{OCTETS[afi]}s").pack
        self._octets, self.size = OCTETS[afi], len(request)

    def requests(self, prefixes: Iterable[Prefix], nexthop_id: int = 0) -> list[bytes]:
        """Without a nexthop id, a request deletes our route whatever its nexthop is."""
        pack, head, middle, tail = self._pack, self._head, self._middle, self._tail
        return [pack(head, prefix[0], middle, nexthop_id, tail, prefix[1:]) for prefix in prefixes]

    def joined_requests(self, prefixes: Sequence[Prefix], nexthop_ids: bytes) -> bytearray:
        """Takes a packed id for each prefix. For speed it fills in one octet of all requests at a time."""
        size, width = self.size, 1 + self._octets
        padded = struct.Struct(f"{width}s" * len(prefixes)).pack(*prefixes)
        joined = bytearray(self._pack(self._head, 0, self._middle, 0, self._tail, b"")) * len(prefixes)
        joined[len(self._head) :: size] = padded[::width]
        for at in range(U32.size):
            joined[size - self._octets - 8 + at :: size] = nexthop_ids[at :: U32.size]
        for at in range(1, width):
            joined[size - width + at :: size] = padded[at::width]
        return joined


def covering_prefixes(address: IPAddress, lengths: Iterable[int] | None = None) -> Iterator[Prefix]:
    """The prefixes of these lengths, or of all, that hold the address. The longest comes first."""
    value, bits = int(address), address.max_prefixlen
    for length in sorted(range(bits + 1) if lengths is None else lengths, reverse=True):
        yield bytes((length,)) + (value >> (bits - length) << (-length % 8)).to_bytes((length + 7) // 8)


def _unpack_path(family: int, interface: int, found: dict[int, bytes]) -> Nexthop:
    gateway = found.get(_GATEWAY) or found.get(_VIA, b"")[2:]
    if family == AF_MPLS:
        return Nexthop(family, interface, gateway, unpack_labels(found.get(_NEW_LABELS, b"")))
    return unpack_nexthop(family, interface, gateway, number(found.get(_ENCAP_TYPE)), found.get(_ENCAP, b""))


def _listed(found: dict[int, bytes]) -> Iterator[tuple[int, int, int, bytes]]:
    """The flags, weight, interface and attributes of each path of a multipath route."""
    listed = found.get(_MULTIPATH, b"")
    while listed:
        length, flags, weight, interface = _PATH.unpack_from(listed)
        yield flags, weight, interface, listed[_PATH.size : length]
        listed = listed[length:]


def _unpack(body: bytes, found: dict[int, bytes]) -> KernelRoute:
    nexthop_id, paths, weights = number(found.get(_NEXTHOP_ID)), [], []
    details = found.get(_SOURCE, b"") + found.get(_ROUTE_METRICS, b"")
    if not nexthop_id:
        for _, weight, interface, described in _listed(found):
            paths.append(_unpack_path(body[0], interface, attributes(described)))
            weights.append(weight + 1)
            details += bytes((weight,))
        if not paths:
            paths, weights = [_unpack_path(body[0], number(found.get(_INTERFACE)), found)], [1]
    metric, details = number(found.get(_METRIC)), details if body[0] == AF_INET else b""
    mtu = number(attributes(found[_ROUTE_METRICS]).get(_MTU)) if nexthop_id and _ROUTE_METRICS in found else 0
    return KernelRoute(body[5], body[7], metric, nexthop_id, tuple(paths), details, mtu, tuple(weights))


def dead_interfaces(body: bytes) -> set[int]:
    """Where the kernel has given up paths of a multipath route."""
    return {interface for flags, _, interface, _ in _listed(attributes(body, _HEAD.size)) if flags & _DEAD}


def unpack_route(body: bytes) -> tuple[RouteKey, KernelRoute]:
    found = attributes(body, _HEAD.size)
    prefix = body[1:2] + found.get(_DESTINATION, b"")[: (body[1] + 7) // 8]
    return RouteKey(number(found[_TABLE]), AFIS[body[0]], prefix), _unpack(body, found)


def unpack_label(body: bytes) -> tuple[int, KernelRoute]:
    found = attributes(body, _HEAD.size)
    return unpack_labels(found[_DESTINATION])[0], _unpack(body, found)


def dump_routes(netlink: Netlink, afi: Afi, protocol: int = 0, table: int = 0) -> Iterator[bytes]:
    """Bodies for `unpack_route`. The kernel filters by protocol and table, where they are given."""
    body = _HEAD.pack(FAMILIES[afi], 0, 0, protocol, 0, 0, 0) + attribute(_TABLE, U32.pack(table))
    # A kernel without the family answers with every other.
    return (route for route in netlink.dump(_GET_ROUTE, body) if route[0] == body[0])


def look_up(
    netlink: Netlink, afi: Afi, address: bytes, vrf: int, mark: int = 0
) -> tuple[RouteKey, KernelRoute] | KernelError:
    """The route that the kernel picks for an address, in the VRF of this interface index or for 0 in none."""
    flags = _FIB_MATCH | _TELL_TABLE if afi is Afi.IPV4 else _FIB_MATCH
    body = _HEAD.pack(FAMILIES[afi], 8 * len(address), 0, 0, 0, 0, flags)
    body += attribute(_DESTINATION, address) + attribute(_INTERFACE, U32.pack(vrf))
    answer = netlink.get(_GET_ROUTE, body + attribute(_MARK, U32.pack(mark)))
    return unpack_route(answer) if isinstance(answer, bytes) else answer


def ask_for_encapsulation(kind: int) -> bytes:
    """A request that fails for its prefix length, or before that with EOPNOTSUPP for an unknown kind."""
    body = _HEAD.pack(AF_INET, 33, MAIN_TABLE, 0, 0, UNICAST, 0) + attribute(_ENCAP_TYPE, U16.pack(kind))
    return message(NEW_ROUTE, 0, body)


def label_table_size() -> int | None:
    """None where the kernel has no label table."""
    try:
        return int(_PLATFORM_LABELS.read_text())
    except FileNotFoundError:
        return None


def dump_labels(netlink: Netlink) -> dict[int, KernelRoute]:
    if label_table_size() is None:
        return {}
    return dict(map(unpack_label, netlink.dump(_GET_ROUTE, _HEAD.pack(AF_MPLS, 0, 0, 0, 0, 0, 0))))


def _label_head(label: int, protocol: int) -> bytes:
    head = _HEAD.pack(AF_MPLS, 20, MAIN_TABLE, protocol, 0, UNICAST, 0)
    return head + attribute(_DESTINATION, pack_labels((label,)))


def set_label(label: int, protocol: int, paths: Iterable[Nexthop], *, new: bool) -> bytes:
    listed = b""
    for path in paths:
        details = attribute(_NEW_LABELS, pack_labels(path.labels)) if path.labels else b""
        if path.gateway:
            family = AF_INET if len(path.gateway) == 4 else AF_INET6
            details += attribute(_VIA, U16.pack(family) + path.gateway)
        listed += _PATH.pack(_PATH.size + len(details), 0, 0, path.interface) + details
    body = _label_head(label, protocol) + attribute(_MULTIPATH, listed)
    return message(NEW_ROUTE, CREATE | (EXCLUSIVE if new else REPLACE), body)


def delete_labels(labels: Iterable[int], protocol: int) -> list[bytes]:
    """The kernel ignores the protocol here, so the caller must know that the labels are ours."""
    return [message(DELETE_ROUTE, 0, _label_head(label, protocol)) for label in labels]

"""Nexthops and nexthop groups as netlink carries them (linux/nexthop.h, lwtunnel.h, seg6_local.h)."""

import errno
import struct
from collections.abc import Callable, Iterable, Iterator
from enum import IntEnum
from ipaddress import IPv6Address, ip_address
from typing import NamedTuple

from bgpsrte.dataplane.interface import Traffic
from bgpsrte.dataplane.linux.netlink import (
    CREATE,
    EXCLUSIVE,
    NESTED,
    REPLACE,
    U16,
    U32,
    Netlink,
    attribute,
    attributes,
    message,
    number,
)
from bgpsrte.engine.forwarding import LocalAction
from bgpsrte.wire.srv6 import END, END_DT4, END_DT6, END_DT46, behavior_name

NEW_NEXTHOP, DELETE_NEXTHOP, _GET_NEXTHOP, _GET_BUCKET = 104, 105, 106, 118
ENCAP_MPLS, ENCAP_SEG6, ENCAP_SEG6_LOCAL = 1, 5, 7
LOOPBACK = 1
"""The index of `lo` in every namespace."""
BUCKETS = 120
"""Of a resilient group. So many fit in one page of the kernel's memory, and divide evenly in most ways."""

_GROUP_TYPE, _RESILIENT_GROUP, _BUCKET_COUNT, _IDLE_TIMER = 3, 12, 1, 2
_ID, _GROUP, _BLACKHOLE, _INTERFACE, _GATEWAY, _ENCAP_TYPE, _ENCAP = 1, 2, 4, 5, 6, 7, 8
_LOCAL_ACTION, _LOCAL_SRH, _LOCAL_NEXTHOP6, _LOCAL_INTERFACE, _LOCAL_COUNTERS = 1, 2, 5, 7, 10
_END_X, _END_B6_ENCAPS = 2, 10
_LOCAL_VRF_TABLE = 9
_KERNEL_ACTIONS = {END: 1, END_DT6: 7, END_DT4: 8, END_DT46: 16}
_BEHAVIORS = {action: behavior for behavior, action in _KERNEL_ACTIONS.items()}
_PACKETS, _OCTETS = 2, 3
_ONLINK, _MPLS_TTL = 4, 2
_HEAD = struct.Struct("=BxBxIHHI")
"""The nhmsg, then the id attribute."""
_MEMBER = struct.Struct("=IBBxx")
# Without an idle time, a new member takes its buckets at once, even from busy flows.
_RESILIENT = attribute(_GROUP_TYPE, U16.pack(1)) + attribute(
    _RESILIENT_GROUP | NESTED, attribute(_BUCKET_COUNT, U16.pack(BUCKETS)) + attribute(_IDLE_TIMER, bytes(4))
)


class NexthopAction(IntEnum):
    """What a nexthop does beyond forwarding. The first two values are the kernel's tunnel modes."""

    H_ENCAPS = 1
    H_ENCAPS_RED = 3
    NONE = 100
    END_B6_ENCAPS = 101
    END_X = 102
    OTHER = 103
    LOCAL = 104
    """One of `LocalAction`."""


class Nexthop(NamedTuple):
    family: int
    interface: int = 0
    """0 for a blackhole."""
    gateway: bytes = b""
    labels: tuple[int, ...] = ()
    action: NexthopAction = NexthopAction.NONE
    segments: bytes = b""
    """The SRH's segment list: the last to be visited comes first."""
    tag: int = 0
    """The SRH's tag, or the labels' TTL: see `counter_sets`."""
    local: LocalAction | None = None
    copy: int = 0
    """Keeps equal nexthops apart as kernel objects. The kernel does not know it."""

    @property
    def untagged(self) -> "Nexthop":
        """Equal for nexthops that forward alike."""
        return self._replace(tag=0, copy=0)

    @property
    def dumped_size(self) -> int:
        """At most how many octets it adds to each route in a dump, unless `nexthop_compat_mode` is 0."""
        size = 8 + (8 + len(self.gateway) if self.gateway else 0)
        if self.labels:
            return size + (24 if self.tag else 16) + 4 * len(self.labels)
        if self.segments:
            return size + len(self.segments) + (96 if self.action is NexthopAction.END_B6_ENCAPS else 28)
        return size

    def __str__(self) -> str:
        if not self.interface:
            return "discard"
        words = [behavior_name(self.local.behavior)] if self.local else []
        if self.segments:
            sids = [IPv6Address(self.segments[at : at + 16]) for at in range(0, len(self.segments), 16)]
            words.append("SIDs " + ",".join(map(str, reversed(sids))))
        if self.labels:
            words.append("labels " + "/".join(map(str, self.labels)))
        if self.gateway:
            words.append(f"via {ip_address(self.gateway)}")
        return " ".join(words) or f"interface {self.interface}"


WeightedIds = tuple[tuple[int, int], ...]
"""Nexthop ids, each with its weight."""


class NexthopObject(NamedTuple):
    id: int
    protocol: int
    nexthop: Nexthop | None
    """None for a group."""
    weighted_ids: WeightedIds = ()
    traffic: Traffic = Traffic(0, 0)
    resilient: bool = False


def pack_labels(labels: tuple[int, ...]) -> bytes:
    entries = [label << 12 for label in labels]
    entries[-1] |= 0x100
    return struct.pack(f"!{len(entries)}I", *entries)


def unpack_labels(stack: bytes) -> tuple[int, ...]:
    return tuple(entry >> 12 for (entry,) in struct.iter_unpack("!I", stack))


def _encapsulation(nexthop: Nexthop) -> bytes:
    if nexthop.labels:
        kind, value = ENCAP_MPLS, attribute(1, pack_labels(nexthop.labels))
        if nexthop.tag:
            value += attribute(_MPLS_TTL, bytes([nexthop.tag]))
    elif local := nexthop.local:
        kind, value = ENCAP_SEG6_LOCAL, attribute(_LOCAL_ACTION, U32.pack(_KERNEL_ACTIONS[local.behavior]))
        if local.table:
            value += attribute(_LOCAL_VRF_TABLE, U32.pack(local.table))
    elif nexthop.segments:
        last = len(nexthop.segments) // 16 - 1
        srh = bytes((0, 2 * last + 2, 4, last, last, 0)) + nexthop.tag.to_bytes(2)  # RFC 8754 2
        srh += nexthop.segments
        if nexthop.action is NexthopAction.END_B6_ENCAPS:
            # The kernel counts only if all three counters are named.
            counters = b"".join(attribute(counter, bytes(8)) for counter in (2, 3, 4))
            kind = ENCAP_SEG6_LOCAL
            value = attribute(_LOCAL_ACTION, U32.pack(_END_B6_ENCAPS)) + attribute(_LOCAL_SRH, srh)
            value += attribute(_LOCAL_COUNTERS | NESTED, counters)
        else:
            kind, value = ENCAP_SEG6, attribute(1, U32.pack(nexthop.action) + srh)
    else:
        return b""
    return attribute(_ENCAP_TYPE, U16.pack(kind)) + attribute(_ENCAP | NESTED, value)


def unpack_nexthop(family: int, interface: int, gateway: bytes, kind: int, encapsulation: bytes) -> Nexthop:
    plain = Nexthop(family, interface, gateway)
    if not kind:
        return plain
    found = attributes(encapsulation)
    if kind == ENCAP_MPLS:
        return plain._replace(labels=unpack_labels(found[1]), tag=number(found.get(_MPLS_TTL)))
    if kind == ENCAP_SEG6 and (mode := number(found[1][:4])) in (
        NexthopAction.H_ENCAPS,
        NexthopAction.H_ENCAPS_RED,
    ):
        return _with_srh(plain, NexthopAction(mode), found[1][4:])
    action = number(found[_LOCAL_ACTION]) if kind == ENCAP_SEG6_LOCAL else None
    if action == _END_B6_ENCAPS:
        return _with_srh(plain, NexthopAction.END_B6_ENCAPS, found[_LOCAL_SRH])
    if action in _BEHAVIORS:
        local = LocalAction(_BEHAVIORS[action], number(found.get(_LOCAL_VRF_TABLE)))
        return plain._replace(action=NexthopAction.LOCAL, local=local)
    # Unless the link is named, the kernel looks for a link-local neighbour on whichever link comes first.
    if action == _END_X and (
        _LOCAL_INTERFACE in found or not IPv6Address(found[_LOCAL_NEXTHOP6]).is_link_local
    ):
        return plain._replace(action=NexthopAction.END_X, gateway=found[_LOCAL_NEXTHOP6])
    return plain._replace(action=NexthopAction.OTHER)


def _with_srh(nexthop: Nexthop, action: NexthopAction, srh: bytes) -> Nexthop:
    return nexthop._replace(action=action, segments=srh[8:], tag=int.from_bytes(srh[6:8]))


def create_nexthop(identifier: int, protocol: int, nexthop: Nexthop) -> bytes:
    # On-link, because the neighbour of an unnumbered link, or an IPv4-mapped one, is in no connected network.
    body = _HEAD.pack(nexthop.family, protocol, _ONLINK if nexthop.gateway else 0, 8, _ID, identifier)
    if nexthop.interface:
        body += attribute(_INTERFACE, U32.pack(nexthop.interface)) + _encapsulation(nexthop)
    else:
        body += attribute(_BLACKHOLE, b"")
    if nexthop.gateway:
        body += attribute(_GATEWAY, nexthop.gateway)
    return message(NEW_NEXTHOP, CREATE | EXCLUSIVE, body)


def set_group(identifier: int, protocol: int, members: WeightedIds, *, new: bool, resilient: bool) -> bytes:
    listed = b""
    for member, weight in members:
        listed += _MEMBER.pack(member, weight - 1, 0)
    body = _HEAD.pack(0, protocol, 0, 8, _ID, identifier) + attribute(_GROUP, listed)
    return message(NEW_NEXTHOP, CREATE | EXCLUSIVE if new else REPLACE, body + _RESILIENT * resilient)


def has_resilient_groups(netlink: Netlink) -> bool:
    """They came with Linux 5.13."""
    answer = netlink.get(_GET_BUCKET, bytes(8))
    return isinstance(answer, bytes) or answer.code != errno.EOPNOTSUPP


def delete_nexthops(identifiers: Iterable[int]) -> list[bytes]:
    return [message(DELETE_NEXTHOP, 0, _HEAD.pack(0, 0, 0, 8, _ID, each)) for each in identifiers]


def unpack_object(body: bytes) -> NexthopObject:
    found = attributes(body, 8)
    identifier, protocol = number(found[_ID]), body[2]
    if _GROUP in found:
        listed = _MEMBER.iter_unpack(found[_GROUP])
        members = tuple((member, (high << 8) + low + 1) for member, low, high in listed)
        return NexthopObject(identifier, protocol, None, members, resilient=_RESILIENT_GROUP in found)
    kind, encapsulation = number(found.get(_ENCAP_TYPE)), found.get(_ENCAP, b"")
    interface = number(found.get(_INTERFACE))
    nexthop = unpack_nexthop(body[0], interface, found.get(_GATEWAY, b""), kind, encapsulation)
    if nexthop.action is not NexthopAction.END_B6_ENCAPS:
        return NexthopObject(identifier, protocol, nexthop)
    counters = attributes(attributes(encapsulation).get(_LOCAL_COUNTERS, b""))
    traffic = Traffic(number(counters.get(_PACKETS)), number(counters.get(_OCTETS)))
    return NexthopObject(identifier, protocol, nexthop, (), traffic)


def get_object(netlink: Netlink, identifier: int) -> NexthopObject | None:
    answer = netlink.get(_GET_NEXTHOP, _HEAD.pack(0, 0, 0, 8, _ID, identifier))
    return unpack_object(answer) if isinstance(answer, bytes) else None


def dump_objects(netlink: Netlink, wanted: Callable[[int], bool]) -> Iterator[NexthopObject]:
    """The nexthops and groups of the wanted protocols."""
    return (unpack_object(body) for body in netlink.dump(_GET_NEXTHOP, bytes(8)) if wanted(body[2]))

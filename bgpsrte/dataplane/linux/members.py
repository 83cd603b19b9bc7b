"""Turns the engine's members into the nexthops of a kernel group, or the paths of a label route.

Any group can become any other by one replace, because all the nexthops of a group for IPv6 routes are IPv6
nexthops: the blackhole too, and an IPv4 neighbour as its mapped address, which MPLS output resolves by ARP.

An SRv6 nexthop caches one route to its first SID, even once that route's link has lost the carrier. So new
exits get new nexthops, and a list with several exits gets several copies, each of which picks an exit by the
route's weights.

A nexthop on a real link vanishes with the carrier. If that empties its group, the kernel walks every IPv4
table to delete the group's routes, and tells no daemon. So such a group also gets an idle nexthop on the
anchor, too light to be given a bucket.
"""

import math
from functools import lru_cache
from socket import AF_INET, AF_INET6
from typing import NamedTuple

from bgpsrte.dataplane.linux.link import MAPPED
from bgpsrte.dataplane.linux.nexthop import BUCKETS, LOOPBACK, Nexthop, NexthopAction
from bgpsrte.dataplane.linux.route import AF_MPLS, FAMILIES
from bgpsrte.dataplane.linux.underlay import KernelUnderlay
from bgpsrte.engine.forwarding import MOST_LABELS, MOST_SIDS, Binding, Group, LocalAction, Member
from bgpsrte.engine.reasons import Reason, ReasonCode
from bgpsrte.wire.family import Afi
from bgpsrte.wire.sr_policy import Plane
from bgpsrte.wire.text import printable

Weighted = dict[Nexthop, int]

_HEAVIEST = 255
_MOST_COPIES = 16
_LEAST_MTU, _GREATEST_MTU = 1280, 65520
"""The least of IPv6, and the most that a route takes."""
_DIVISIBLE = math.lcm(*range(1, _MOST_COPIES + 1))
MOST_NEXTHOPS = 64
MOST_DUMPED_OCTETS = 3400
"""A route is dumped with all its group's nexthops, and a reader's buffer may hold only 3,700 octets."""
_DISCARDING_PATH = Nexthop(AF_MPLS, LOOPBACK, labels=(6,))
"""The label table has no blackhole, but it can never hold this unassigned reserved label."""


class Unsupported(Exception):
    """Linux cannot do this, or not with its present interfaces."""

    def __init__(self, text: str, code: ReasonCode = ReasonCode.UNSUPPORTED) -> None:
        super().__init__(text)
        self.reason = Reason(code, text)


class GroupPlan(NamedTuple):
    weights: Weighted
    omitted: int = 0
    """How many of the lightest nexthops found no room."""


def scaled(weights: list[int], heaviest: int = _HEAVIEST) -> list[int]:
    """The same ratio if it fits, else the nearest in which nothing rounds to zero."""
    divisor = math.gcd(*weights)
    if (most := max(weights)) // divisor > heaviest:
        return scaled([max(1, round(weight * heaviest / most)) for weight in weights])
    return [weight // divisor for weight in weights]


def path_mtu(wanted: Group | Binding) -> int:
    """A flow may take any member, so the least counts. 0 for none."""
    least = 0
    for member in wanted.members:
        if member.mtu:
            least = min(max(member.mtu, _LEAST_MTU), least or _GREATEST_MTU)
    return least


def route_mtu(wanted: Group | Binding, underlay: KernelUnderlay) -> int:
    """A route's MTU replaces the link's, and MPLS would drop what lies between the two without a word."""
    if not (mtu := path_mtu(wanted)) or isinstance(wanted, Binding):
        return 0
    tables = underlay.tables
    names = (member.interface or "" for member in wanted.members if not member.sids)
    return min(
        [mtu, *(link.mtu for name in names if (link := tables.links.get(tables.indexes.get(name, 0))))]
    )


def plan_group(wanted: Group | Binding, underlay: KernelUnderlay) -> GroupPlan:
    """For a group, or for an SRv6 binding SID. `with_idle_nexthop` makes the weights fit the kernel."""
    if isinstance(wanted, Group):
        afi = wanted.afi
        _refuse(underlay.lacks(None))
    else:
        afi = Afi.IPV6
        _refuse(underlay.binding_obstacle(wanted.sid))
        if wanted.action:
            return GroupPlan({_local(wanted.action, underlay): 1})
    branches: dict[Nexthop, list[Member]] = {}
    for member in wanted.members:
        if member.weight:
            nexthop = _nexthop(wanted, member, afi, underlay)
            if tag := underlay.tag(member):
                nexthop = nexthop._replace(tag=tag)
            branches.setdefault(nexthop, []).append(member)
    if not branches:
        return GroupPlan({Nexthop(FAMILIES[afi]): 1})
    if mtu := route_mtu(wanted, underlay):
        # The kernel caches a route's MTU in its nexthop, for all the routes that share it.
        branches = {nexthop._replace(copy=mtu): members for nexthop, members in branches.items()}
    if len(wanted.members) == 1 and not wanted.members[0].sids:
        [only] = branches
        return GroupPlan({only: 1})
    branches = _answering(branches, underlay)
    weights = fitting(
        {nexthop: sum(member.weight for member in members) for nexthop, members in branches.items()}
    )
    exits = {
        nexthop: frozenset((member.gateway, member.interface) for member in branches[nexthop])
        for nexthop in weights
        if nexthop.action in (NexthopAction.H_ENCAPS, NexthopAction.H_ENCAPS_RED)
    }
    most_copies = _room_for_copies(weights, [nexthop for nexthop, ways in exits.items() if len(ways) > 1])
    nexthops: Weighted = {}
    total = sum(weights.values())
    for nexthop, weight in weights.items():
        ways = exits.get(nexthop, ())
        copies = max(1, min(most_copies, BUCKETS * weight // total)) if len(ways) > 1 else 1
        for copy in range(copies):
            copied = nexthop._replace(copy=hash((ways, copy, mtu))) if ways else nexthop
            nexthops[copied] = weight * _DIVISIBLE // copies
    return GroupPlan(nexthops, len(branches) - len(weights))


def _nexthop(wanted: Group | Binding, member: Member, afi: Afi, underlay: KernelUnderlay) -> Nexthop:
    if isinstance(wanted, Binding):
        if not member.sids:
            raise Unsupported("Linux binds an SRv6 SID only to SRv6 segment lists")
        # Unshared, so that it counts this binding's packets alone.
        return _srv6(member, NexthopAction.END_B6_ENCAPS, underlay)._replace(
            copy=hash((wanted.sid, wanted.policy))
        )
    if member.sids:
        return _srv6(
            member, NexthopAction.H_ENCAPS_RED if member.reduced else NexthopAction.H_ENCAPS, underlay
        )
    return _neighbour(member, afi, underlay)


def _answering(
    branches: dict[Nexthop, list[Member]], underlay: KernelUnderlay
) -> dict[Nexthop, list[Member]]:
    """Without those whose gateways have all failed, unless that would leave none."""
    if not (failed := underlay.failed_gateways):
        return branches
    answering = {
        nexthop: members
        for nexthop, members in branches.items()
        if not failed.issuperset(map(underlay.gateway, members))
    }
    return answering or branches


def fitting(weights: Weighted) -> Weighted:
    """The heaviest nexthops that leave a route small enough to be dumped, in their given order."""
    kept, room = set(), MOST_DUMPED_OCTETS
    for nexthop in sorted(weights, key=lambda each: -weights[each])[:MOST_NEXTHOPS]:
        room -= nexthop.dumped_size
        if room >= 0:
            kept.add(nexthop)
    return {nexthop: weight for nexthop, weight in weights.items() if nexthop in kept}


def _room_for_copies(nexthops: Weighted, copied: list[Nexthop]) -> int:
    if not copied:
        return 1
    spare_octets = MOST_DUMPED_OCTETS - sum(each.dumped_size for each in nexthops)
    by_size = spare_octets // sum(each.dumped_size for each in copied)
    return min(_MOST_COPIES, 1 + by_size, 1 + (MOST_NEXTHOPS - len(nexthops)) // len(copied))


def is_idle(nexthop: Nexthop, underlay: KernelUnderlay) -> bool:
    return nexthop.interface == underlay.anchor != 0 and nexthop.action is NexthopAction.NONE


def idle_nexthop(wanted: Group | Binding, underlay: KernelUnderlay) -> Nexthop | None:
    """None where the group needs none or cannot have one."""
    if isinstance(wanted, Binding) or not (underlay.anchor and underlay.resilient):
        return None
    for member in wanted.members:
        if member.weight and not member.sids:
            return _on_anchor(wanted.afi, underlay.anchor)
    return None


@lru_cache(maxsize=4)
def _on_anchor(afi: Afi, anchor: int) -> Nexthop:
    return Nexthop(FAMILIES[afi], anchor)


def with_idle_nexthop(nexthops: Weighted, idle: Nexthop | None) -> Weighted:
    """The group as the kernel gets it. Each nexthop has a bucket at least, and the idle one has none.

    The kernel rounds each nexthop's running share of the buckets, so a last nexthop of weight 1 gets none
    if the others weigh twice as much as there are buckets.
    """
    if len(nexthops) == 1:
        [only] = nexthops
        return {only: _HEAVIEST, idle: 1} if idle else {only: 1}
    weights = scaled(list(nexthops.values()))
    if idle:
        most = max(weights)
        exact = [weight * (_HEAVIEST // most) for weight in weights]
        weights = exact if sum(exact) >= 2 * BUCKETS else [round(it * _HEAVIEST / most) for it in weights]
    while min(weights) < (least := math.ceil((sum(weights) + bool(idle)) / BUCKETS)):
        weights = [max(weight, least) for weight in weights]
    return dict(zip(nexthops, weights, strict=True)) | ({idle: 1} if idle else {})


def label_paths(wanted: Binding, underlay: KernelUnderlay) -> tuple[Nexthop, ...]:
    """For an MPLS binding SID. The label table knows no weights, so a path is repeated instead."""
    _refuse(underlay.binding_obstacle(wanted.sid))
    branches: dict[Nexthop, list[Member]] = {}
    for member in wanted.members:
        if member.sids:
            raise Unsupported("Linux binds a label only to MPLS segment lists")
        if member.weight:
            branches.setdefault(_neighbour(member, Afi.IPV4, underlay)._replace(family=AF_MPLS), []).append(
                member
            )
    paths = {
        path: sum(member.weight for member in members)
        for path, members in _answering(branches, underlay).items()
    }
    if not paths:
        return (_DISCARDING_PATH,)
    deepest = max(len(path.labels) for path in paths)
    room = min(MOST_NEXTHOPS, MOST_DUMPED_OCTETS // (40 + 4 * deepest))
    if len(paths) > room:
        raise Unsupported(f"a label of this depth takes at most {room} paths, not {len(paths)}")
    heaviest = room
    while sum(repeats := scaled(list(paths.values()), heaviest)) > room:
        heaviest -= 1
    return tuple(path for path, count in zip(paths, repeats, strict=True) for _ in range(count))


def _refuse(cause: Reason | None) -> None:
    if cause:
        raise Unsupported(cause.text, cause.code)


def _anchor(underlay: KernelUnderlay) -> int:
    _refuse(underlay.lacks(Plane.SRV6))
    if not underlay.anchor:
        raise Unsupported("SRv6 has no anchor interface")
    return underlay.anchor


def _local(action: LocalAction, underlay: KernelUnderlay) -> Nexthop:
    """The kernel ties a VRF's SID to the device of the moment, so the nexthop must vanish with that."""
    links = underlay.tables.links.copy().items()
    devices = [index for index, link in links if link.vrf_table == action.table]
    if action.table and not devices:
        raise Unsupported(f"no VRF device has table {action.table}")
    interface = devices[0] if action.table else _anchor(underlay)
    return Nexthop(AF_INET6, interface, action=NexthopAction.LOCAL, local=action)


def _srv6(member: Member, action: NexthopAction, underlay: KernelUnderlay) -> Nexthop:
    anchor = _anchor(underlay)
    if member.labels:
        raise Unsupported("Linux cannot push both labels and SIDs")
    if len(member.sids) > MOST_SIDS:
        raise Unsupported(f"Linux pushes at most {MOST_SIDS} SIDs, not {len(member.sids)}")
    return Nexthop(AF_INET6, anchor, b"", (), action, b"".join([sid.packed for sid in member.sids[::-1]]))


def _neighbour(member: Member, afi: Afi, underlay: KernelUnderlay) -> Nexthop:
    if member.labels:
        _refuse(underlay.lacks(Plane.MPLS))
        if len(member.labels) > MOST_LABELS:
            raise Unsupported(f"Linux pushes at most {MOST_LABELS} labels, not {len(member.labels)}")
    interface = _interface(member, underlay)
    if member.gateway is None:
        return Nexthop(FAMILIES[afi], interface, b"", member.labels)
    gateway = member.gateway.packed
    if afi is Afi.IPV6 and len(gateway) == 4:
        if not member.labels:
            raise Unsupported(
                f"IPv6 needs a label, such as explicit null, to reach IPv4 neighbour {member.gateway}"
            )
        gateway = MAPPED + gateway
    return Nexthop(AF_INET if len(gateway) == 4 else AF_INET6, interface, gateway, member.labels)


def _interface(member: Member, underlay: KernelUnderlay) -> int:
    name = member.interface
    if name is None and member.gateway is not None:
        name = next(
            (hop.interface for hop in underlay.look_up(member.gateway) if hop.gateway == member.gateway), None
        )
    if name is None:
        raise Unsupported(
            f"{member.gateway or 'the next hop'} is on no connected network", ReasonCode.UNREACHABLE
        )
    if (index := underlay.tables.indexes.get(name)) is None:
        raise Unsupported(f"there is no interface {printable(name)}", ReasonCode.UNREACHABLE)
    return index

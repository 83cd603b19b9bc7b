"""Validates a segment list (RFC 9256 5.1), and turns valid lists into weighted members."""

from collections.abc import Iterable, Sequence
from functools import partial
from ipaddress import IPv6Address
from math import gcd, lcm
from operator import ne
from typing import Any, NamedTuple, cast

from bgpsrte.engine.dependencies import Query
from bgpsrte.engine.forwarding import NO_SERVICE, ListKey, Member, PolicyKey
from bgpsrte.engine.policy.reachability import Exit, Exits, Reachability
from bgpsrte.engine.reasons import Reason, ReasonCode
from bgpsrte.wire.csid import Container, Csid, csid_of, pack
from bgpsrte.wire.family import IPAddress
from bgpsrte.wire.sr_policy import IMPLICIT_NULL, Plane, Segment, SegmentList, SegmentType, Sid, plane_of

_LITERAL = (SegmentType.A, SegmentType.B)
_IS_PUSHED = partial(ne, IMPLICIT_NULL)


class ResolvedList(NamedTuple):
    weight: int
    sids: tuple[Sid, ...] = ()
    """One for each segment, as far as they could be resolved."""
    problem: Reason | None = None
    exits: tuple[Exit, ...] = ()
    """Empty in a valid list only for implicit null toward a null endpoint: each route supplies the way."""
    beneath: tuple[Sid, ...] = ()
    """What is pushed under the labels of an exit's hop."""
    mtu: int | None = None
    compressed: bool = False
    """Some SIDs of `beneath` are containers that we packed."""
    container: Container | None = None
    """The last of `beneath`, if more could be packed into it."""

    @property
    def plane(self) -> Plane:
        return plane_of(self.sids[0])

    @property
    def unlabelled(self) -> bool:
        """It holds just implicit null."""
        return self.sids.count(IMPLICIT_NULL) == len(self.sids)

    def takes(self, service: IPv6Address, csid: Csid) -> bool:
        """Whether the last container has room for this service SID."""
        return bool(self.container and self.container.takes(IPv6Address(self.beneath[-1]), service, csid))

    def members(
        self,
        bottom: tuple[Sid, ...] = (),
        spare: int = 0,
        *,
        reduced: bool = False,
        policy: PolicyKey | None = None,
    ) -> list[Member]:
        """One for each exit whose MSD has room for `bottom`, and for so many service labels or SIDs."""
        members, listed, mtu = [], policy and ListKey(policy, self.sids), self.mtu
        service = range(spare) if spare else NO_SERVICE
        pushed: tuple[Any, ...] = self.beneath + bottom
        is_mpls = isinstance(self.sids[0], int)
        for (gateway, interface, outer, _, weight, _), msd in self.exits:
            labels, sids = (outer + pushed, ()) if is_mpls else ((), pushed)
            if len(labels) + len(sids) + spare <= msd:
                is_reduced = reduced and not is_mpls
                members.append(
                    Member(weight, gateway, interface, labels, sids, is_reduced, service, mtu, listed)
                )
        return members


def resolve_list(
    listed: SegmentList, endpoint: IPAddress, network: Reachability, query: Query, *, compress: bool
) -> ResolvedList:
    segments = listed.segments
    weight = 1 if listed.weight is None else listed.weight
    if not segments:
        return ResolvedList(weight, (), Reason(ReasonCode.EMPTY_LIST, "the list has no segments"))
    if weight == 0:
        return ResolvedList(weight, (), Reason(ReasonCode.ZERO_WEIGHT, "the list's weight is 0"))
    if len(segments) > 1 and len({segment.type.plane for segment in segments}) > 1:
        return ResolvedList(
            weight, (), Reason(ReasonCode.MIXED_PLANES, "the list mixes MPLS and SRv6 segments")
        )
    literal = []
    for segment in segments:
        if segment.sid is not None and segment.type in _LITERAL and not segment.verify:
            literal.append(segment.sid)
    sids = tuple(literal) if len(literal) == len(segments) else query(network.resolve, segments)
    if isinstance(sids, Reason):
        return ResolvedList(weight, (), sids)
    resolved = resolve_sids(weight, sids, endpoint, network, query, segments, compress=compress)
    return resolved._replace(mtu=listed.path_mtu) if listed.details else resolved


def resolve_sids(
    weight: int,
    sids: tuple[Sid, ...],
    endpoint: IPAddress,
    network: Reachability,
    query: Query,
    segments: Sequence[Segment] = (),
    *,
    compress: bool,
) -> ResolvedList:
    # Implicit null never appears on the wire (RFC 3032 2.1).
    pushed = tuple(filter(_IS_PUSHED, sids)) if isinstance(sids[0], int) else sids
    exits: Exits | None = None
    if not pushed:
        if endpoint.is_unspecified:
            return ResolvedList(weight, sids, query(network.lacks, None))
        exits = query(network.address, endpoint)
    while pushed and (exits := query(network.first_sid, pushed[0])) is None:
        pushed = pushed[1:]
    if exits is None:
        return ResolvedList(weight, sids, Reason(ReasonCode.UNREACHABLE, "every SID of the list is our own"))
    if isinstance(exits, Reason) and exits.code is ReasonCode.UNSUPPORTED:
        pushed, exits = _past_own_end_x(pushed, network, query) or (pushed, exits)
    if isinstance(exits, Reason):
        return ResolvedList(weight, sids, exits)
    resolved = ResolvedList(weight, sids, None, exits, pushed[1:] if isinstance(sids[0], int) else pushed)
    if compress and resolved.plane is Plane.SRV6:
        resolved = _compressed(resolved, segments, network, query)
    for hop, msd in exits:
        if len(hop.labels) + len(resolved.beneath) <= msd:
            return resolved
    return ResolvedList(weight, sids, too_deep([resolved], 0))


def _compressed(
    resolved: ResolvedList, segments: Sequence[Segment], network: Reachability, query: Query
) -> ResolvedList:
    """A structure that comes with a segment's SID goes before the topology's."""
    given = {it.sid: it.structure for it in segments if it.structure and any(it.structure[1:])}
    sids = cast("tuple[IPv6Address, ...]", resolved.beneath)
    learnt = query(network.structures, sids)
    structures = [given.get(sid) or structure for sid, structure in zip(sids, learnt, strict=True)]
    # A container must take the first SID's route, and Linux must recognise an End.X SID of our own.
    if (first := csid_of(sids[0], structures[0])) and (
        query(network.routed_bits, sids[0]) > first.end or any(hop.end_x for hop, _ in resolved.exits)
    ):
        structures[0] = None
    packed, last = pack(zip(sids, structures, strict=True))
    query(network.routed_bits, packed[0])  # So that the BGP routes which cover it are checked for loops.
    return resolved._replace(beneath=packed, compressed=packed != sids, container=last)


def _past_own_end_x(
    sids: tuple[Sid, ...], network: Reachability, query: Query
) -> tuple[tuple[Sid, ...], Exits] | None:
    """What to push and where it leaves, if the kernel can be made to take the first SID's link.

    Linux routes the first SID that is pushed. So an End.X SID is left out where the next SID's route takes
    the same link, and is otherwise pushed only if the kernel has a route that acts on it.
    """
    match sids:
        case IPv6Address() as first, IPv6Address() as second, *_:
            if query(network.follows_end_x, (first, second)):
                return sids[1:], query(network.srv6_sid, second)
            exits = query(network.srv6_sid, first)
            if not isinstance(exits, Reason) and all(hop.end_x for hop, _ in exits):
                return sids, exits
    return None


def too_deep(lists: Iterable[ResolvedList], more: int) -> Reason:
    depth, msd = min((len(h.labels) + len(r.beneath) + more, msd) for r in lists for h, msd in r.exits)
    return Reason(ReasonCode.TOO_DEEP, f"a depth of {depth} exceeds the maximum SID depth of {msd}")


def spread(branches: Sequence[tuple[int, Sequence[Member]]]) -> tuple[Member, ...]:
    """Divides each weight among its members in proportion to theirs (RFC 9256 2.11), in lowest terms."""
    if len(branches) == 1 and len(members := branches[0][1]) == 1 and members[0].weight == 1:
        return tuple(members)
    totals = [sum(member.weight for member in members) for _, members in branches]
    scale = lcm(*filter(None, totals))
    weights: dict[Member, int] = {}
    for (weight, members), total in zip(branches, totals, strict=True):
        for member in members:
            same = member._replace(weight=1)
            weights[same] = weights.get(same, 0) + weight * member.weight * scale // total
    divisor = gcd(*weights.values())
    return tuple(member._replace(weight=weight // divisor) for member, weight in weights.items())

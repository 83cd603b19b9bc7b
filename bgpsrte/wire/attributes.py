"""Path attributes: one table says how each is flagged, read and written, and what a fault in it costs.

A rule's `decode` gives named fields, most of them those of PathAttributes. They are cached by the
attribute's bytes, so UPDATEs that differ in one attribute share the objects of all the others.
MP_REACH_NLRI and MP_UNREACH_NLRI belong to the decoder, which takes them out first.
"""

from collections.abc import Callable
from contextlib import suppress
from enum import IntEnum
from ipaddress import IPv4Address, IPv6Address
from operator import itemgetter
from struct import unpack_from
from typing import NamedTuple, TypedDict, cast

from bgpsrte.wire.family import Family, IPAddress, Safi, unpack_address
from bgpsrte.wire.rd import pack_administered, unpack_administered
from bgpsrte.wire.reader import Cache, Malformed, in_range, pack_number, pack_tlv, wrong_length
from bgpsrte.wire.sr_policy import SrPolicyTlv
from bgpsrte.wire.srv6 import MalformedPrefixSid, decode_services, encode_service
from bgpsrte.wire.tunnel import MalformedPolicy, decode_tunnel, encode_tunnel
from bgpsrte.wire.update import (
    Action,
    AsPathSegment,
    AsPathSegmentType,
    Cause,
    Color,
    Negotiated,
    PathAttributes,
    Refusal,
    RouteTarget,
    ServiceSid,
    treat_as_withdraw,
)

AsPath = tuple[AsPathSegment, ...]


class Fields(TypedDict, total=False):
    """What attributes say: the fields of `PathAttributes`, then those that only the decoder needs."""

    origin: int
    as_path: AsPath
    med: int | None
    local_pref: int | None
    originator_id: IPv4Address | None
    cluster_list: tuple[IPv4Address, ...]
    communities: tuple[int, ...]
    colors: tuple[Color, ...]
    route_targets: tuple[RouteTarget, ...]
    route_origin: IPAddress | None
    sr_policy: SrPolicyTlv | None
    service: ServiceSid | None
    link_state: bytes | None
    next_hop: IPAddress
    has_services: bool
    ipv6_route_origin: IPv6Address
    aggregator: int
    as4_path: AsPath
    as4_aggregator: bytes


AS_TRANS = 23456
_TYPES = {kind.value: kind for kind in AsPathSegmentType}
_CONFEDERATION = (AsPathSegmentType.CONFED_SEQUENCE, AsPathSegmentType.CONFED_SET)


def _decode_as_path(value: bytes, size: int) -> AsPath:
    segments = []
    at, end = 0, len(value)
    while at < end:
        if at + 2 > end or (stop := at + 2 + size * value[at + 1]) > end:
            raise Malformed("a segment overruns the attribute")
        if value[at] not in _TYPES:
            raise Malformed(f"segment type {value[at]} is unknown")
        numbers = unpack_from(f"!{value[at + 1]}{'I' if size == 4 else 'H'}", value, at + 2)
        if not numbers:
            raise Malformed("a segment is empty")
        if 0 in numbers:
            raise Malformed("AS 0 is reserved")  # RFC 7607 2
        segments.append(AsPathSegment(_TYPES[value[at]], numbers))
        at = stop
    return tuple(segments)


def _encode_as_path(path: AsPath, size: int) -> bytes:
    value = b""
    for kind, numbers in path:
        if not 1 <= len(numbers) <= 255:
            raise ValueError(f"an AS_PATH segment holds 1 to 255 numbers, not {len(numbers)}")
        value += bytes([kind, len(numbers)])
        for number in numbers:
            wide = pack_number(number, 4, "AS number")
            value += wide if size == 4 else (number if number <= 0xFFFF else AS_TRANS).to_bytes(2)
    return value


def _without_confederation(path: AsPath) -> AsPath:
    return tuple(segment for segment in path if segment.type not in _CONFEDERATION)


def as_path_length(path: AsPath) -> int:
    """RFC 4271 9.1.2.2, RFC 5065 5.3."""
    length = 0
    for kind, numbers in path:
        if kind not in _CONFEDERATION:
            length += 1 if kind is AsPathSegmentType.SET else len(numbers)
    return length


def _merge_as4_path(path: AsPath, as4_path: AsPath) -> AsPath:
    """RFC 6793 4.2.3: what old speakers prepended, then AS4_PATH."""
    missing = as_path_length(path) - as_path_length(as4_path)
    if missing < 0:
        return path
    head = []
    for segment in path:
        if segment.type not in _CONFEDERATION:
            if not missing:
                break
            if segment.type is AsPathSegmentType.SEQUENCE:
                segment = segment._replace(numbers=segment.numbers[:missing])
            missing -= as_path_length((segment,))
        head.append(segment)
    return (*head, *_without_confederation(as4_path))


_COLOR = b"\x03\x0b"
_ROUTE_TARGET = 2
_ROUTE_TARGETS = (b"\x00\x02", b"\x01\x02", b"\x02\x02")
_IPV4_ROUTE_ORIGIN = b"\x01\x03"
_IPV6_ROUTE_ORIGIN = b"\x00\x03"


def _items(value: bytes, size: int) -> list[bytes]:
    if not value or len(value) % size:
        raise Malformed(f"length {len(value)} is not a positive multiple of {size}")
    return [value[at : at + size] for at in range(0, len(value), size)]


def _decode_extended(value: bytes, _: int) -> Fields:
    colors = []
    targets = []
    fields: Fields = {}
    for item in _items(value, 8):
        kind = item[:2]
        if kind == _COLOR:
            colors.append(Color(int.from_bytes(item[4:]), item[2] >> 6))
        elif kind in _ROUTE_TARGETS:
            targets.append(RouteTarget(*unpack_administered(item[0], item[2:])))
        elif kind == _IPV4_ROUTE_ORIGIN:
            fields.setdefault("route_origin", IPv4Address(item[2:6]))
    fields["colors"], fields["route_targets"] = tuple(colors), tuple(targets)
    return fields


def _decode_ipv6_extended(value: bytes, _: int) -> Fields:
    origins = [item[2:18] for item in _items(value, 20) if item.startswith(_IPV6_ROUTE_ORIGIN)]
    return {"ipv6_route_origin": IPv6Address(origins[0])} if origins else {}


def _encode_extended(attributes: PathAttributes, _: int) -> bytes | None:
    value = b""
    for target in attributes.route_targets:
        kind, packed = pack_administered(*target, f"route target {target}")
        value += bytes([kind, _ROUTE_TARGET]) + packed
    if isinstance(attributes.route_origin, IPv4Address):
        value += _IPV4_ROUTE_ORIGIN + attributes.route_origin.packed + bytes(2)
    for color in attributes.colors:
        flags = bytes([in_range(color.color_only, 2, "color-only type") << 6, 0])
        value += _COLOR + flags + pack_number(color.value, 4, "color")
    return value or None


def _encode_ipv6_extended(attributes: PathAttributes, _: int) -> bytes | None:
    origin = attributes.route_origin
    return _IPV6_ROUTE_ORIGIN + origin.packed + bytes(2) if isinstance(origin, IPv6Address) else None


OPTIONAL, TRANSITIVE, EXTENDED_LENGTH = 0x80, 0x40, 0x10
CATEGORY = OPTIONAL | TRANSITIVE


class AttributeCode(IntEnum):
    ORIGIN = 1
    AS_PATH = 2
    NEXT_HOP = 3
    MULTI_EXIT_DISC = 4
    LOCAL_PREF = 5
    ATOMIC_AGGREGATE = 6
    AGGREGATOR = 7
    COMMUNITIES = 8
    ORIGINATOR_ID = 9
    CLUSTER_LIST = 10
    MP_REACH_NLRI = 14
    MP_UNREACH_NLRI = 15
    EXTENDED_COMMUNITIES = 16
    AS4_PATH = 17
    AS4_AGGREGATOR = 18
    TUNNEL_ENCAPSULATION = 23
    IPV6_EXTENDED_COMMUNITIES = 25
    BGP_LS = 29
    LARGE_COMMUNITIES = 32
    PREFIX_SID = 40


MULTIPROTOCOL = frozenset({AttributeCode.MP_REACH_NLRI.value, AttributeCode.MP_UNREACH_NLRI.value})
_FOR_OLD_SPEAKERS = AttributeCode.AS4_PATH, AttributeCode.AS4_AGGREGATOR


class _Rule(NamedTuple):
    """`decode` and `encode` also take the size of an AS number. `encode` gives None to send nothing."""

    flags: int
    decode: Callable[[bytes, int], Fields]
    encode: Callable[[PathAttributes, int], bytes | None] = lambda attributes, size: None
    action: Action = Action.TREAT_AS_WITHDRAW
    cause: Cause = Cause.MALFORMED_ATTRIBUTE
    internal: bool = False
    safis: frozenset[Safi] = frozenset(Safi)


def _sized(value: bytes, size: int) -> bytes:
    if len(value) != size:
        raise wrong_length("the value", value, size)
    return value


def _no_fields(_: object) -> Fields:
    """For an attribute that must be well formed but is not used."""
    return {}


def _origin(value: bytes, _: int) -> Fields:
    if _sized(value, 1)[0] > 2:
        raise Malformed(f"value {value[0]} is undefined")
    return {"origin": value[0]}


def _next_hop(value: bytes, _: int) -> Fields:
    return {"next_hop": unpack_address(_sized(value, 4))}


def _number(value: bytes) -> int:
    return int.from_bytes(_sized(value, 4))


def _encode_number(number: int | None, what: str) -> bytes | None:
    return None if number is None else pack_number(number, 4, what)


def _encode_as4_path(attributes: PathAttributes, size: int) -> bytes | None:
    path = _without_confederation(attributes.as_path)
    needed = size == 2 and any(number > 0xFFFF for segment in path for number in segment.numbers)
    return _encode_as_path(path, 4) if needed else None


def _prefix_sid(value: bytes, _: int) -> Fields:
    has_services, service = decode_services(value)
    return {"service": service, "has_services": has_services}


_RULES = {
    AttributeCode.ORIGIN: _Rule(TRANSITIVE, _origin, lambda a, _: pack_number(a.origin, 1, "origin")),
    AttributeCode.AS_PATH: _Rule(
        TRANSITIVE,
        lambda value, size: {"as_path": _decode_as_path(value, size)},
        lambda a, size: _encode_as_path(a.as_path, size),
    ),
    AttributeCode.NEXT_HOP: _Rule(TRANSITIVE, _next_hop, cause=Cause.MALFORMED_NEXT_HOP, safis=frozenset()),
    AttributeCode.MULTI_EXIT_DISC: _Rule(
        OPTIONAL, lambda value, _: {"med": _number(value)}, lambda a, _: _encode_number(a.med, "med")
    ),
    AttributeCode.LOCAL_PREF: _Rule(
        TRANSITIVE,
        lambda value, _: {"local_pref": _number(value)},
        lambda a, _: _encode_number(a.local_pref, "local-pref"),
        internal=True,
    ),
    AttributeCode.ATOMIC_AGGREGATE: _Rule(
        TRANSITIVE, lambda value, _: _no_fields(_sized(value, 0)), action=Action.DISCARD_ATTRIBUTE
    ),
    AttributeCode.AGGREGATOR: _Rule(
        CATEGORY,
        lambda value, size: {"aggregator": int.from_bytes(_sized(value, size + 4)[:size])},
        action=Action.DISCARD_ATTRIBUTE,
    ),
    AttributeCode.COMMUNITIES: _Rule(
        CATEGORY,
        lambda value, _: {"communities": tuple(map(int.from_bytes, _items(value, 4)))},
        lambda a, _: b"".join(pack_number(item, 4, "community") for item in a.communities) or None,
    ),
    AttributeCode.ORIGINATOR_ID: _Rule(
        OPTIONAL,
        lambda value, _: {"originator_id": IPv4Address(_sized(value, 4))},
        lambda a, _: None if a.originator_id is None else a.originator_id.packed,
        internal=True,
    ),
    AttributeCode.CLUSTER_LIST: _Rule(
        OPTIONAL,
        lambda value, _: {"cluster_list": tuple(map(IPv4Address, _items(value, 4)))},
        lambda a, _: b"".join(cluster.packed for cluster in a.cluster_list) or None,
        internal=True,
    ),
    AttributeCode.EXTENDED_COMMUNITIES: _Rule(CATEGORY, _decode_extended, _encode_extended),
    AttributeCode.AS4_PATH: _Rule(
        CATEGORY,
        lambda value, _: {"as4_path": _decode_as_path(value, 4)},
        _encode_as4_path,
        Action.DISCARD_ATTRIBUTE,
    ),
    AttributeCode.AS4_AGGREGATOR: _Rule(
        CATEGORY, lambda value, _: {"as4_aggregator": _sized(value, 8)}, action=Action.DISCARD_ATTRIBUTE
    ),
    AttributeCode.TUNNEL_ENCAPSULATION: _Rule(
        CATEGORY,
        lambda value, _: {"sr_policy": decode_tunnel(value)},
        lambda a, _: a.sr_policy and encode_tunnel(a.sr_policy),
        cause=Cause.MALFORMED_TUNNEL,
        safis=frozenset({Safi.SR_POLICY}),
    ),
    AttributeCode.IPV6_EXTENDED_COMMUNITIES: _Rule(CATEGORY, _decode_ipv6_extended, _encode_ipv6_extended),
    AttributeCode.BGP_LS: _Rule(
        OPTIONAL,
        lambda value, _: {"link_state": value},
        lambda a, _: a.link_state,
        safis=frozenset({Safi.LINK_STATE}),
    ),
    AttributeCode.LARGE_COMMUNITIES: _Rule(CATEGORY, lambda value, _: _no_fields(_items(value, 12))),
    AttributeCode.PREFIX_SID: _Rule(
        CATEGORY,
        _prefix_sid,
        lambda a, _: a.service and encode_service(a.service),
        safis=frozenset({Safi.UNICAST, Safi.LABELED, Safi.VPN}),
    ),
}


class AttributeScope(NamedTuple):
    """The attributes that are skipped unread, and those that must be there, for one kind of NLRI."""

    skipped: frozenset[int]
    mandatory: tuple[AttributeCode, ...]


def _scope(safi: Safi) -> AttributeScope:
    tunnel = (AttributeCode.TUNNEL_ENCAPSULATION,) if safi is Safi.SR_POLICY else ()
    skipped = frozenset(code.value for code, rule in _RULES.items() if safi not in rule.safis)
    return AttributeScope(skipped, (AttributeCode.ORIGIN, AttributeCode.AS_PATH, *tunnel))


SCOPES = {family: _scope(family.safi) for family in Family}
# RFC 4760 3: NEXT_HOP counts only for the UPDATE's own NLRI field.
NLRI_FIELD_SCOPE = AttributeScope(
    SCOPES[Family.IPV4_UNICAST].skipped - {AttributeCode.NEXT_HOP},
    (AttributeCode.ORIGIN, AttributeCode.AS_PATH, AttributeCode.NEXT_HOP),
)

_DEFAULTS = cast(Fields, PathAttributes()._asdict())
_in_order = itemgetter(*PathAttributes._fields)


class AttributeReader:
    """Decodes the attribute areas of one session's UPDATEs."""

    def __init__(self, negotiated: Negotiated) -> None:
        self._external = negotiated.external
        self._monitored = negotiated.monitored
        self._as_size = 4 if negotiated.four_octet_as else 2
        self._known: Cache[bytes, tuple[Fields, Refusal | None]] = Cache(4096)

    def read(self, data: bytes, scope: AttributeScope) -> tuple[PathAttributes, Fields, list[Refusal]]:
        """As much as is readable, every field by name, and the faults."""
        fields = _DEFAULTS.copy()
        faults = []
        seen = set(scope.skipped)
        known = self._known
        at, end = 0, len(data)
        while at < end:
            if at + 2 < end and not data[at] & EXTENDED_LENGTH:
                stop = at + 3 + data[at + 2]
            else:
                stop = attribute_bounds(data, at)[1]
            if stop > end:
                detail = "the last attribute overruns the attribute area"  # RFC 7606 4
                faults.append(treat_as_withdraw(Cause.MALFORMED_ATTRIBUTE, detail))
                break
            raw, at = data[at:stop], stop
            if raw[1] not in seen:  # RFC 7606 3(g): the first of each type wins.
                seen.add(raw[1])
                found, fault = known.get(raw) or known.keep(raw, self._decode(raw), len(raw))
                fields |= found
                if fault:
                    faults.append(fault)
        for needed in scope.mandatory:
            if needed not in seen:
                detail = f"{needed.name} is missing"
                faults.append(treat_as_withdraw(Cause.MISSING_ATTRIBUTE, detail))
        # RFC 6793 4.2.3: an old speaker that aggregated has made AS4_PATH stale.
        if "as4_path" in fields and (
            "as4_aggregator" not in fields or fields.get("aggregator", AS_TRANS) == AS_TRANS
        ):
            fields["as_path"] = _merge_as4_path(fields["as_path"], fields["as4_path"])
        if "ipv6_route_origin" in fields and fields["route_origin"] is None:
            fields["route_origin"] = fields["ipv6_route_origin"]
        return tuple.__new__(PathAttributes, _in_order(fields)), fields, faults

    def _decode(self, attribute: bytes) -> tuple[Fields, Refusal | None]:
        flags, code = attribute[:2]
        if code in MULTIPROTOCOL:
            # Only `only_section` leaves one in, and after any fault the UPDATE is read in full.
            return {}, Refusal(Action.RESET_SESSION, Cause.MALFORMED_MESSAGE, "a second NLRI attribute")
        rule = _RULES.get(code)  # type: ignore[call-overload]
        if rule is None:
            if flags & OPTIONAL:
                return {}, None
            detail = f"well-known attribute {code} is not recognized"  # RFC 4271 6.3
            return {}, Refusal(Action.RESET_SESSION, Cause.UNEXPECTED_ATTRIBUTE, detail)
        if rule.internal and self._external:
            return {}, _unexpected(code, "an external peer")
        if self._as_size == 4 and code in _FOR_OLD_SPEAKERS:
            return {}, _unexpected(code, "a peer with four-octet AS numbers")  # RFC 6793 4.1
        fields: Fields = {}
        action, problem = rule.action, None
        try:
            fields = self._fields(rule, attribute[4 if flags & EXTENDED_LENGTH else 3 :])
        except Malformed as error:
            problem = str(error)
            if isinstance(error, MalformedPolicy):
                fields = {"sr_policy": error.readable}
            elif isinstance(error, MalformedPrefixSid):
                action = Action.DISCARD_ATTRIBUTE
        if flags & CATEGORY != rule.flags:
            action, problem = Action.TREAT_AS_WITHDRAW, wrong_flags(flags, rule.flags)  # RFC 7606 3(c)
        if problem is None:
            return fields, None
        return fields, Refusal(action, rule.cause, f"{AttributeCode(code).name}: {problem}")

    def _fields(self, rule: _Rule, value: bytes) -> Fields:
        try:
            return rule.decode(value, self._as_size)
        except Malformed:
            if self._monitored:
                # FRR and OpenBGPD report some routes with the other size of AS number.
                with suppress(Malformed):
                    return rule.decode(value, 6 - self._as_size)
            raise


def _unexpected(code: int, sender: str) -> Refusal:
    return Refusal(
        Action.DISCARD_ATTRIBUTE, Cause.UNEXPECTED_ATTRIBUTE, f"{AttributeCode(code).name} from {sender}"
    )


def wrong_flags(flags: int, expected: int) -> str:
    return f"the optional and transitive flags are {flags & CATEGORY:#04x}, not {expected:#04x}"


def attribute_bounds(data: bytes, at: int) -> tuple[int, int]:
    """Where the value of the attribute at `at` starts and stops: past the data's end if it is cut short."""
    try:
        if data[at] & EXTENDED_LENGTH:
            return at + 4, at + 4 + (data[at + 2] << 8 | data[at + 3])
        return at + 3, at + 3 + data[at + 2]
    except IndexError:
        return at + 4, at + 4


def find_attribute(data: bytes, at: int, code: int) -> tuple[int, int, int]:
    """Where the first with this code begins, and its `attribute_bounds`. Raises IndexError for none."""
    while data[at + 1] != code:
        at = attribute_bounds(data, at)[1] if data[at] & EXTENDED_LENGTH else at + 3 + data[at + 2]
    start, stop = attribute_bounds(data, at)
    return at, start, stop


def pack_attribute(flags: int, code: AttributeCode, value: bytes) -> bytes:
    long = len(value) > 255
    return bytes([flags | EXTENDED_LENGTH * long]) + pack_tlv(code, value, 1 + long, code.name)


def encode_attributes(
    attributes: PathAttributes, scope: AttributeScope, negotiated: Negotiated, next_hop: bytes | None = None
) -> bytes:
    """In the order of their codes. Those for internal peers are left out on an external session."""
    encoded = b""
    size = 4 if negotiated.four_octet_as else 2
    for code, rule in _RULES.items():
        value = next_hop if code is AttributeCode.NEXT_HOP else rule.encode(attributes, size)
        if value is None:
            if code in scope.mandatory:
                raise ValueError(f"this family needs the {code.name} attribute")
        elif code in scope.skipped:
            raise ValueError(f"this family cannot carry the {code.name} attribute")
        elif not (rule.internal and negotiated.external):
            encoded += pack_attribute(rule.flags, code, value)
    return encoded

"""The announcement file: candidate paths and coloured routes, checked whole before any is sent."""

from collections.abc import Mapping
from ipaddress import IPv4Address, IPv6Address, ip_network
from typing import Any

from bgpsrte.documents import load_yaml
from bgpsrte.documents.fields import Document, Field, unsigned
from bgpsrte.speaker.controller.announcement import Announcement, Key
from bgpsrte.wire import tunnel
from bgpsrte.wire.family import Afi, Family, IPAddress, Safi, afi_of, pack_prefix
from bgpsrte.wire.rd import parse_rd, parse_route_target
from bgpsrte.wire.sr_policy import (
    IMPLICIT_NULL,
    BindingSid,
    DescriptorField,
    Enlp,
    Plane,
    PolicyNlri,
    Segment,
    SegmentList,
    SegmentType,
    Sid,
    SidStructure,
    SrPolicyTlv,
)
from bgpsrte.wire.srv6 import OPAQUE, behavior_code
from bgpsrte.wire.update import NO_ADVERTISE, Color, PathAttributes, RouteTarget, ServiceSid

_BESIDE_THE_SID = {Plane.MPLS: ("traffic-class", "ttl"), Plane.SRV6: ("behavior", "structure")}
_TYPES = {kind.name.lower(): kind for kind in SegmentType}
_ENLP = {value.name.lower(): value for value in Enlp}
_SUB_TLV_KEYS = (*(row.key for row in tunnel.PATH_SUB_TLVS.values()), "segments")
_POLICY_KEYS = ("color", "endpoint", "distinguisher", "route-targets", "no-advertise", *_SUB_TLV_KEYS)
_ROUTE_KEYS = ("prefix", "color", "rd", "route-targets", "label", "sid")
_COMMON_KEYS = ("next-hop", "local-pref", "med")
POLICY_KEYS = (*_POLICY_KEYS, *_COMMON_KEYS)
_COLOR_ONLY = {spelling: bits for bits in range(4) for spelling in (str(bits), f"{bits:02b}")}
_FAMILIES = {(family.afi, family.safi): family for family in Family}
_END_DT = {Afi.IPV4: behavior_code("End.DT4"), Afi.IPV6: behavior_code("End.DT6")}


def parse_announcements(text: str, source: str) -> dict[Key, Announcement]:
    return read_document(load_yaml(text, source), source, text)


def read_document(document: object, source: str, text: str = "") -> dict[Key, Announcement]:
    root = Field({} if document is None else document, Document(source, text))
    root.allow("version", "policies", "routes")
    if root["version"] and root["version"].text() != "1":
        raise root["version"].refusal("this release reads version 1")
    found: dict[Key, Announcement] = {}
    places: dict[Key, str] = {}
    for section, parse in (("policies", _policy), ("routes", _route)):
        for entry in root[section].each():
            announcement = parse(entry)
            if (key := announcement.key) in found:
                advice = "; give each path its own distinguisher" if section == "policies" else ""
                raise entry.refusal(f"{announcement} is also at {places[key]}{advice}")
            try:
                announcement.check_sendable()
            except ValueError as error:
                raise entry.refusal(str(error)) from error
            found[key], places[key] = announcement, entry.path
    return found


def as_document(announcements: Mapping[Key, Announcement]) -> object:
    """What `read_document` turns back into the same announcements."""
    return {
        section: [each.entry for each in announcements.values() if each.is_policy == is_policy]
        for section, is_policy in (("policies", True), ("routes", False))
    }


def _policy(entry: Field) -> Announcement:
    entry.allow(*POLICY_KEYS)
    nlri = PolicyNlri(
        entry["distinguisher"].optional_number(32) or 0,
        entry["color"].number(32),
        entry["endpoint"].address(),
    )
    if nlri.color == 0:
        raise entry["color"].refusal("a policy's color is never 0 (RFC 9256 2.1)")
    targets = entry["route-targets"].each_parsed(_headend, "a headend's router ID, such as 192.0.2.1")
    # RFC 9830 4.2.1: a headend discards a path that has neither.
    no_advertise = entry["no-advertise"].flag() if entry["no-advertise"] else not targets
    if not (targets or no_advertise):
        raise entry["no-advertise"].refusal("cannot be false without route-targets")
    attributes = _attributes(entry)._replace(
        route_targets=targets, communities=(NO_ADVERTISE,) * no_advertise, sr_policy=_sub_tlvs(entry)
    )
    next_hop = entry["next-hop"].address() if entry["next-hop"] else None
    family = _FAMILIES[afi_of(nlri.endpoint), Safi.SR_POLICY]
    return Announcement(family, nlri, attributes, next_hop, entry.value)


def _route(entry: Field) -> Announcement:
    entry.allow(*_ROUTE_KEYS, *_COMMON_KEYS)
    network = entry["prefix"].parsed(ip_network, "a prefix with its host bits clear")
    afi = afi_of(network)
    rd = entry["rd"].parsed(parse_rd, "ASN:NUMBER or IPV4:NUMBER") if entry["rd"] else None
    targets = entry["route-targets"].each_parsed(parse_route_target, "ASN:NUMBER or IPV4:NUMBER")
    label = entry["label"].optional_number(20)
    service = _service(entry["sid"], afi) if entry["sid"] else None
    if service and label is not None:
        raise entry.refusal("give a service label or a service sid, not both")
    if rd and not targets:
        raise entry.refusal("a VPN route needs route-targets")
    if rd and label is None:
        if not service:
            raise entry.refusal("a VPN route needs a label or a sid")
        label = IMPLICIT_NULL  # RFC 9252 5.1: nothing of the SID is transposed.
    next_hop = entry["next-hop"].address(6 if afi is Afi.IPV6 else None) if entry["next-hop"] else None
    attributes = _attributes(entry)._replace(
        colors=tuple(map(_color, entry["color"].each())), route_targets=targets, service=service
    )
    family = _FAMILIES[afi, Safi.VPN if rd else Safi.UNICAST if label is None else Safi.LABELED]
    return Announcement(family, pack_prefix(network), attributes, next_hop, entry.value, rd, label)


def _attributes(entry: Field) -> PathAttributes:
    return PathAttributes(
        med=entry["med"].optional_number(32), local_pref=entry["local-pref"].optional_number(32)
    )


def _color(field: Field) -> Color:
    value = field.short_for("value", "color-only").number(32)
    return Color(value, field["color-only"].choice(_COLOR_ONLY) if field["color-only"] else 0)


def _service(field: Field, afi: Afi) -> ServiceSid:
    sid = field.short_for("sid", "behavior", "structure").srv6_sid()
    behavior = _behavior(field["behavior"]) if field["behavior"] else _END_DT[afi]
    structure = _structure(field) if field["structure"] else None
    return ServiceSid(sid, behavior, structure and structure._replace(behavior=behavior))


def _headend(text: str) -> RouteTarget:
    address, _, number = text.partition(":")
    return RouteTarget(IPv4Address(address), unsigned(number or "0", 16))


def _sub_tlvs(entry: Field) -> SrPolicyTlv:
    if entry["segments"] and entry["segment-lists"]:
        raise entry.refusal("give segments for one list or segment-lists for several, not both")
    if not (entry["segments"] or entry["segment-lists"]):
        raise entry.refusal("needs segments or segment-lists")
    policy = SrPolicyTlv(**_values(entry, tunnel.PATH_SUB_TLVS).fields())
    return policy._replace(segment_lists=(_segment_list(entry),)) if entry["segments"] else policy


def _values(owner: Field, table: tunnel.SubTlvTable) -> tunnel.SubTlvValues:
    values = tunnel.SubTlvValues({})
    for row in table.values():
        if field := owner[row.key]:
            for each in field.each() if row.repeats else [field]:
                values.add(row, _value(row, each))
    return values


def _value(row: tunnel.SubTlv[Any], field: Field) -> object:
    match row:
        case tunnel.Numbers(parts=()):
            return field.number(*row.bits)
        case tunnel.Numbers():
            field.allow(*row.parts)
            return tuple(field[part].number(bits) for part, bits in zip(row.parts, row.bits, strict=True))
        case tunnel.NullLabelPolicy():
            return field.choice(_ENLP)
        case tunnel.SymbolicName():
            return field.parsed(str.encode, "text")
        case tunnel.BindingSidValue():
            return read_binding_sid(field, srv6=row.repeats)
        case tunnel.LabelOrSid():
            return _sid(field)
        case tunnel.ListPosition():
            return field.number(8)
        case tunnel.SegmentListValue():
            field.allow(*(each.key for each in tunnel.LIST_SUB_TLVS.values()), "segments")
            return _segment_list(field)
    raise TypeError(f"an announcement file has no form for {type(row).__name__}")


def _segment_list(owner: Field) -> SegmentList:
    if not owner["segments"]:
        raise owner["segments"].refusal("missing")
    segments = tuple(map(read_segment, owner["segments"].each()))
    # Absence means 1 too (RFC 9256 2.2), but GoBGP 3.10 crashes on listing a path that leaves it out.
    return SegmentList(segments, **{"weight": 1, **_values(owner, tunnel.LIST_SUB_TLVS).fields()})


def _sid(field: Field) -> Sid:
    if ":" in field.text():
        return field.srv6_sid()
    return field.parsed(lambda text: unsigned(text, 20), "a label from 0 to 1048575 or an SRv6 SID")


def read_segment(field: Field) -> Segment:
    if field["type"]:
        kind = field["type"].choice(_TYPES)
    elif field.is_mapping and not field["sid"]:
        raise field.refusal("needs a sid or a type")
    else:
        given = _sid(field["sid"] if field.is_mapping else field)
        kind = SegmentType.A if isinstance(given, int) else SegmentType.B
    keys = [each.key for each in kind.descriptor] + ["algorithm"] * kind.has_algorithm
    sid_field = field.short_for("sid", "type", "verify", *keys, *_BESIDE_THE_SID[kind.plane])
    sid: Sid | None = None
    if sid_field or not keys or any(field[key] for key in _BESIDE_THE_SID[kind.plane]):
        sid = sid_field.number(20) if kind.plane is Plane.MPLS else sid_field.srv6_sid()
    descriptor = {each: _descriptor(each, field[each.key]) for each in kind.descriptor}
    return Segment(
        kind,
        sid,
        verify=field["verify"].flag(),
        algorithm=field["algorithm"].optional_number(8),
        traffic_class=field["traffic-class"].optional_number(3) or 0,
        ttl=field["ttl"].number(8) if field["ttl"] else 255,
        structure=_structure(field),
    ).with_descriptor(descriptor)


def _descriptor(part: DescriptorField, field: Field) -> int | IPAddress:
    if part.optional and not field:
        return part.kind(0)
    return field.number(32) if part.kind is int else field.address(6 if part.kind is IPv6Address else 4)


def read_binding_sid(field: Field, srv6: bool) -> BindingSid:
    extra = _BESIDE_THE_SID[Plane.SRV6] if srv6 else ()
    given = field.short_for("sid", "specified-only", "drop-upon-invalid", *extra)
    sid = None if field.is_mapping and not given else given.srv6_sid() if srv6 else _sid(given)
    return BindingSid(
        sid, field["specified-only"].flag(), field["drop-upon-invalid"].flag(), _structure(field)
    )


def _structure(owner: Field) -> SidStructure | None:
    """From the `behavior` and `structure` keys beside an SRv6 SID."""
    behavior, structure = owner["behavior"], owner["structure"]
    if not (behavior or structure):
        return None
    lengths = [length.number(8) for length in structure.each()] if structure else [0] * 4
    if len(lengths) != 4 or sum(lengths) > 128:
        raise structure.refusal("expected [block, node, function, argument] in bits, 128 at most in all")
    return SidStructure(_behavior(behavior) if behavior else OPAQUE, *lengths)


def _behavior(field: Field) -> int:
    return field.parsed(behavior_code, "an SRv6 behavior such as End.DT4, or its number")

"""What a headend reports of a candidate path over BGP-LS, to bytes and back (RFC 9857).

Constraints, metrics, bandwidth and SID structures are not sent, and are passed over like unknown TLVs.
"""

from collections.abc import Container, Iterator
from enum import CONFORM, Flag
from ipaddress import IPv4Address, IPv6Address, ip_address
from struct import Struct
from typing import NamedTuple

from bgpsrte.wire.family import Family, IPAddress
from bgpsrte.wire.link_state_nlri import NlriType, Tlvs, at_least, number, pack_link_state_tlv, required
from bgpsrte.wire.reader import Malformed, Reader
from bgpsrte.wire.sr_policy import DescriptorField, Plane, Segment, SegmentType, Sid, plane_of
from bgpsrte.wire.text import escaped
from bgpsrte.wire.update import Action, Cause, Refusal

FROM_BGP, FROM_CONFIGURATION = 2, 3
ORIGIN_NAMES = {1: "pcep", 2: "bgp", 3: "local", 10: "pcep", 20: "bgp", 30: "local"}
"""A headend uses the low codes, and a PCE that reports for one the high (8.4)."""

_SEGMENT_ROUTING = 9
_NODE, _AS, _BGP_ID, _PATH, _IPV4_ID, _IPV6_ID = 256, 512, 516, 554, 1028, 1029
_BINDING, _STATE, _NAME, _LIST, _SEGMENT = 1201, 1202, 1203, 1205, 1206
_SRV6_BINDING, _POLICY_NAME, _LIST_ID = 1212, 1213, 1217
_LENGTHS: dict[int, Container[int]] = {
    **dict.fromkeys((_AS, _BGP_ID, _IPV4_ID, _LIST_ID), (4,)),
    _IPV6_ID: (16,),
    _PATH: (24, 36, 48),
    _BINDING: (12, 36),
    _SRV6_BINDING: at_least(36),
    _STATE: (8,),
    _LIST: at_least(12),
    _SEGMENT: at_least(4),
}
_STATE_FIELDS, _LIST_FIELDS, _SEGMENT_FIELDS = Struct("!BxHI"), Struct("!H6xI"), Struct("!BxH")
_IPV6_ENDPOINT, _IPV6_ORIGINATOR = 0x80, 0x40
_SEGMENT_TYPES = dict(enumerate(list(SegmentType)[:11], 1))
_SEGMENT_CODES = {each: code for code, each in _SEGMENT_TYPES.items()}
_LONGEST_NAME = 255
_MOST_OCTETS = 3800
"""Of the attribute. The rest of a 4,096-octet UPDATE is for the NLRI and what is added on the way."""


class PathFlag(Flag, boundary=CONFORM):
    SHUT = 0x8000
    ACTIVE = 0x4000
    BACKUP = 0x2000
    EVALUATED = 0x1000
    VALID = 0x0800
    ON_DEMAND = 0x0400
    DELEGATED = 0x0200
    PROVISIONED = 0x0100
    DROP_UPON_INVALID = 0x0080
    TRANSIT = 0x0040
    DROPPING = 0x0020


class ListFlag(Flag, boundary=CONFORM):
    SRV6 = 0x8000
    EXPLICIT = 0x4000
    COMPUTED = 0x2000
    VERIFIED = 0x1000
    RESOLVED = 0x0800
    COMPUTATION_FAILED = 0x0400
    ONE_ALGORITHM = 0x0200
    ONE_TOPOLOGY = 0x0100
    REMOVED_BY_MONITORING = 0x0080


class SegmentFlag(Flag, boundary=CONFORM):
    """Whether it has a SID and an algorithm is told by the `Segment`."""

    EXPLICIT = 0x4000
    VERIFIED = 0x2000
    RESOLVED = 0x1000


_HAS_SID, _HAS_ALGORITHM = 0x8000, 0x0800


class BindingFlag(Flag):
    ALLOCATED = 1
    UNAVAILABLE = 2
    FROM_SRLB = 4
    FALLBACK = 8


_BINDING_BITS = {
    _BINDING: dict(zip(BindingFlag, (0x4000, 0x2000, 0x1000, 0x0800), strict=True)),
    _SRV6_BINDING: dict(zip(BindingFlag, (0x8000, 0x4000, 0, 0x2000), strict=True)),
}


class ReportKey(NamedTuple):
    """The headend and the candidate path that an NLRI names."""

    headend: IPAddress
    headend_as: int | None
    bgp_identifier: IPv4Address | None
    protocol_origin: int
    color: int
    endpoint: IPAddress
    originator_as: int
    originator: IPAddress
    discriminator: int

    def __str__(self) -> str:
        path = f"color {self.color} endpoint {self.endpoint} discriminator {self.discriminator}"
        return f"report of {self.headend} on {path}"


class ReportedBinding(NamedTuple):
    flags: BindingFlag
    sid: Sid | None
    """The one in use."""
    specified: Sid | None


class ReportedSegment(NamedTuple):
    flags: SegmentFlag
    segment: Segment | None
    """None for an unknown type."""


class ReportedList(NamedTuple):
    flags: ListFlag
    weight: int
    segments: tuple[ReportedSegment, ...] = ()
    id: int | None = None


class Report(NamedTuple):
    key: ReportKey
    flags: PathFlag | None = None
    """None, like the next two, where no state is reported."""
    priority: int | None = None
    preference: int | None = None
    binding_sids: tuple[ReportedBinding, ...] = ()
    segment_lists: tuple[ReportedList, ...] = ()
    name: str | None = None
    policy_name: str | None = None


def flag_names(flags: Flag) -> list[str]:
    return [str(each.name).lower().replace("_", "-") for each in flags]


def is_report(nlri: bytes) -> bool:
    return number(nlri[:2]) == NlriType.SR_POLICY_CANDIDATE_PATH


def read_report(nlri: bytes, attribute: bytes | None) -> tuple[Report | None, Refusal | None]:
    """What one route says, and any fault in it. A fault costs only what RFC 9552 8.2.2 says."""
    key = None
    try:
        key = _read_key(nlri)
        return _read_state(key, Tlvs(attribute or b"", _LENGTHS)), None
    except Malformed as error:
        refusal = Refusal(Action.TREAT_AS_WITHDRAW, Cause.MALFORMED_LINK_STATE, str(error), Family.LINK_STATE)
    if key is None:
        return None, refusal._replace(nlri=nlri[:32].hex())
    return Report(key), refusal._replace(action=Action.DISCARD_ATTRIBUTE, nlri=str(key))


def _read_key(nlri: bytes) -> ReportKey:
    tlvs = Tlvs(nlri[13:], _LENGTHS)
    node, path = Tlvs(required(tlvs, _NODE), _LENGTHS), Reader(required(tlvs, _PATH))
    if not (names := node.all(_IPV4_ID, _IPV6_ID, _BGP_ID)):
        raise Malformed("a node descriptor holds no router ID")
    origin, flags, _, _ = path.take(4, "the flags")
    endpoint = ip_address(path.take(16 if flags & _IPV6_ENDPOINT else 4, "the endpoint"))
    color, asn = path.number(4, "the color"), path.number(4, "the originator's AS")
    originator = ip_address(path.take(16 if flags & _IPV6_ORIGINATOR else 4, "the originator"))
    discriminator = path.number(4, "the discriminator")
    if path:
        raise Malformed(f"TLV {_PATH} is longer than its flags say")
    identifier = IPv4Address(node.first(_BGP_ID)) if _BGP_ID in node else None
    headend = ip_address(names[0]), node.number(_AS), identifier
    return ReportKey(*headend, origin, color, endpoint, asn, originator, discriminator)


def _read_state(key: ReportKey, tlvs: Tlvs) -> Report:
    bindings = [_read_binding(_BINDING, value) for value in tlvs.all(_BINDING)[:1]]
    bindings += (_read_binding(_SRV6_BINDING, value) for value in tlvs.all(_SRV6_BINDING))
    report = Report(
        key,
        binding_sids=tuple(bindings),
        segment_lists=tuple(map(_read_list, tlvs.all(_LIST))),
        name=escaped(tlvs.first(_NAME)) or None,
        policy_name=escaped(tlvs.first(_POLICY_NAME)) or None,
    )
    if _STATE not in tlvs:
        return report
    priority, bits, preference = _STATE_FIELDS.unpack(tlvs.first(_STATE))
    flags = PathFlag(bits)
    if PathFlag.EVALUATED not in flags:
        flags &= ~PathFlag.VALID  # 5.3
    return report._replace(flags=flags, priority=priority, preference=preference)


def _read_binding(code: int, value: bytes) -> ReportedBinding:
    bits, reader = number(value[:2]), Reader(value[4:])
    plane = Plane.SRV6 if code == _SRV6_BINDING or bits & 0x8000 else Plane.MPLS
    sid, specified = _read_sid(reader, plane), _read_sid(reader, plane)
    flags = BindingFlag(sum(flag.value for flag, bit in _BINDING_BITS[code].items() if bits & bit))
    if not int(specified):
        flags &= ~BindingFlag.UNAVAILABLE  # 5.1
    return ReportedBinding(
        flags, sid if BindingFlag.ALLOCATED in flags else None, specified if int(specified) else None
    )


def _read_list(value: bytes) -> ReportedList:
    flags, weight = _LIST_FIELDS.unpack_from(value)
    tlvs = Tlvs(value[_LIST_FIELDS.size :], _LENGTHS)
    segments = tuple(map(_read_segment, tlvs.all(_SEGMENT)))
    return ReportedList(ListFlag(flags), weight, segments, tlvs.number(_LIST_ID) or None)


def _read_segment(value: bytes) -> ReportedSegment:
    code, bits = _SEGMENT_FIELDS.unpack_from(value)
    if (kind := _SEGMENT_TYPES.get(code)) is None:
        return ReportedSegment(SegmentFlag(bits), None)
    reader = Reader(value[_SEGMENT_FIELDS.size :])
    sid = _read_sid(reader, kind.plane)
    algorithm = reader.number(1, "a segment's algorithm") if _has_algorithm(kind) else None
    descriptor = {it: it.kind(reader.number(it.size, f"a segment's {it.key}")) for it in _descriptor(kind)}
    segment = Segment(
        kind, sid if bits & _HAS_SID else None, False, algorithm if bits & _HAS_ALGORITHM else None
    )
    return ReportedSegment(SegmentFlag(bits), segment.with_descriptor(descriptor))


def _read_sid(reader: Reader, plane: Plane) -> Sid:
    return reader.number(4, "a label") >> 12 if plane is Plane.MPLS else IPv6Address(reader.take(16, "a SID"))


def _has_algorithm(kind: SegmentType) -> bool:
    return kind.names_node or not kind.descriptor


def _descriptor(kind: SegmentType) -> list[DescriptorField]:
    """Local before remote, and unlike in RFC 9831 each address before its interface (5.7.1.1)."""
    return sorted(kind.descriptor, key=lambda field: field.attribute)


def encode_report_nlri(key: ReportKey) -> bytes:
    node = {
        _AS: key.headend_as and key.headend_as.to_bytes(4),
        _BGP_ID: key.bgp_identifier and key.bgp_identifier.packed,
        _IPV4_ID if key.headend.version == 4 else _IPV6_ID: key.headend.packed,
    }
    flags = _IPV6_ENDPOINT * (key.endpoint.version == 6) | _IPV6_ORIGINATOR * (key.originator.version == 6)
    path = bytes((key.protocol_origin, flags, 0, 0)) + key.endpoint.packed + key.color.to_bytes(4)
    path += key.originator_as.to_bytes(4) + key.originator.packed + key.discriminator.to_bytes(4)
    descriptors = b"".join(pack_link_state_tlv(code, value) for code, value in node.items() if value)
    body = pack_link_state_tlv(_NODE, descriptors) + pack_link_state_tlv(_PATH, path)
    return pack_link_state_tlv(NlriType.SR_POLICY_CANDIDATE_PATH, bytes([_SEGMENT_ROUTING]) + bytes(8) + body)


def encode_report_attribute(report: Report) -> bytes:
    """Binding SIDs and lists that would not fit an UPDATE are left out, each as a whole."""
    room, tlvs = _MOST_OCTETS, []
    for code, value in _attribute_tlvs(report):
        if 4 + len(value) <= room:
            room -= 4 + len(value)
            tlvs.append(pack_link_state_tlv(code, value))
    return b"".join(sorted(tlvs, key=lambda tlv: tlv[:2]))


def _attribute_tlvs(report: Report) -> Iterator[tuple[int, bytes]]:
    if report.flags is not None:
        yield _STATE, _STATE_FIELDS.pack(report.priority, report.flags.value, report.preference)
    for code, name in (_NAME, report.name), (_POLICY_NAME, report.policy_name):
        if name:
            yield code, name.encode()[:_LONGEST_NAME]
    for flags, sid, specified in report.binding_sids:
        plane = plane_of(sid or specified or 0)
        code = _BINDING if plane is Plane.MPLS else _SRV6_BINDING
        bits = sum(_BINDING_BITS[code][flag] for flag in flags)
        yield code, bits.to_bytes(2) + bytes(2) + _pack_sid(sid, plane) + _pack_sid(specified, plane)
    for each in report.segment_lists:
        value = _LIST_FIELDS.pack(each.flags.value, each.weight)
        value += b"".join(_pack_segment(flags, segment) for flags, segment in each.segments if segment)
        yield _LIST, value + (pack_link_state_tlv(_LIST_ID, each.id.to_bytes(4)) if each.id else b"")


def _pack_segment(flags: SegmentFlag, segment: Segment) -> bytes:
    kind = segment.type if segment.type in _SEGMENT_CODES else segment.type.in_ietf_model
    algorithm = bytes([segment.algorithm or 0]) * _has_algorithm(kind)
    bits = flags.value | _HAS_SID * (segment.sid is not None)
    bits |= _HAS_ALGORITHM * (bool(algorithm) and segment.algorithm is not None)
    value = _SEGMENT_FIELDS.pack(_SEGMENT_CODES[kind], bits) + _pack_sid(segment.sid, kind.plane) + algorithm
    for field in _descriptor(kind):
        value += int(getattr(segment, field.attribute) or 0).to_bytes(field.size)
    return pack_link_state_tlv(_SEGMENT, value)


def _pack_sid(sid: Sid | None, plane: Plane) -> bytes:
    return (int(sid or 0) << 12).to_bytes(4) if plane is Plane.MPLS else int(sid or 0).to_bytes(16)

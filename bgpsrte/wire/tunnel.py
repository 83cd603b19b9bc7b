"""The tunnel encapsulation attribute of an SR Policy (RFC 9012 2, RFC 9830 2.2 to 2.4, RFC 9831 2).

`PATH_SUB_TLVS` and `LIST_SUB_TLVS` have a row for each sub-TLV, and `SegmentType` one for each segment type.
Decoding, encoding, `bgpsrte decode`, the announcement file and the YANG state all follow these rows.

A row whose name is a field of `SrPolicyTlv` or `SegmentList` fills that field, and a fault in it withdraws
the policy. Any other row only informs: its value goes to `details`, and a fault in it is merely shown.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from ipaddress import IPv6Address
from struct import Struct, calcsize
from typing import Any, Generic, TypeVar

from bgpsrte.wire.reader import (
    Cache,
    Malformed,
    Reader,
    in_range,
    pack_bits,
    pack_block,
    pack_tlv,
    wrong_length,
)
from bgpsrte.wire.sr_policy import (
    BindingSid,
    Detail,
    Enlp,
    Plane,
    Segment,
    SegmentList,
    SegmentType,
    Sid,
    SrPolicyTlv,
)
from bgpsrte.wire.srv6 import decode_structure, encode_structure
from bgpsrte.wire.text import escaped

Value = TypeVar("Value")
Show = Callable[[Sid | SegmentList], object]
"""Gives a SID or a list the form that the caller's JSON has for it."""

_SR_POLICY = 15
_VERIFY, _ALGORITHM = 0x80, 0x40
_SPECIFIED_ONLY, _DROP_UPON_INVALID = 0x80, 0x40
# RFC 9830 2.3: the sub-TLVs of RFC 9012 mean nothing in an SR Policy.
_IGNORED = frozenset({1, 2, 4, 6, 7, 8, 9, 10, 11})
_UNREADABLE = "unreadable-sub-tlv"


class SubTlv(ABC, Generic[Value]):
    """A row of the tables. Each subclass reads and writes one kind of value."""

    def __init__(self, code: int, name: str, *, repeats: bool = False, key: str = "") -> None:
        self.code = code
        self.name = name
        self.repeats = repeats
        self.key = key or name
        """Its name in an announcement file."""
        self.field = name.replace("-", "_")
        self.informs = self.field not in SrPolicyTlv._fields + SegmentList._fields

    @abstractmethod
    def decode(self, octets: bytes) -> Value | None:
        """None for a value that is to be ignored. Raises Malformed."""

    @abstractmethod
    def encode(self, value: Value) -> bytes: ...

    def values_in(self, owner: SrPolicyTlv | SegmentList) -> Sequence[Any]:
        if self.informs:
            return [value for name, value in owner.details if name == self.name]
        value = getattr(owner, self.field)
        return value if self.repeats else () if value is None else (value,)

    def shown(self, value: Any, show: Show) -> object:
        """The value in JSON."""
        return show(value)

    def _check_length(self, octets: bytes, *lengths: int) -> None:
        if len(octets) not in lengths:
            raise wrong_length(f"the {self.name} sub-TLV", octets, *lengths)


class Numbers(SubTlv[int | tuple[int, ...]]):
    """One number, or several that have `parts` as their names, in a layout of the `struct` module."""

    def __init__(self, code: int, name: str, layout: str, *parts: str, repeats: bool = False) -> None:
        super().__init__(code, name, repeats=repeats)
        self.parts = parts
        self.bits = [8 * calcsize(f"!{letter}") for letter in layout if letter != "x"]
        self._layout = Struct(f"!{layout}")

    def decode(self, octets: bytes) -> int | tuple[int, ...]:
        self._check_length(octets, self._layout.size)
        numbers: tuple[int, ...] = self._layout.unpack(octets)
        return numbers if self.parts else numbers[0]

    def encode(self, value: int | tuple[int, ...]) -> bytes:
        numbers = zip(value if isinstance(value, tuple) else (value,), self.bits, strict=True)
        return self._layout.pack(*(in_range(number, bits, self.name) for number, bits in numbers))

    def shown(self, value: Any, show: Show) -> object:
        return dict(zip(self.parts, value, strict=True)) if self.parts else value


class NullLabelPolicy(SubTlv[Enlp]):
    def decode(self, octets: bytes) -> Enlp | None:
        self._check_length(octets, 3)
        return Enlp(octets[2]) if Enlp.IPV4 <= octets[2] <= Enlp.NEITHER else None

    def encode(self, value: Enlp) -> bytes:
        return bytes([0, 0, value])


class SymbolicName(SubTlv[bytes]):
    def decode(self, octets: bytes) -> bytes:
        if not octets:
            raise Malformed("a name sub-TLV has length 0")
        return octets[1:]

    def encode(self, value: bytes) -> bytes:
        return b"\0" + value

    def shown(self, value: bytes, show: Show) -> str:
        return escaped(value)


class LabelOrSid(SubTlv[Sid]):
    def decode(self, octets: bytes) -> Sid:
        self._check_length(octets, 6, 18, 26)
        return int.from_bytes(octets[2:]) >> 12 if len(octets) == 6 else IPv6Address(octets[2:18])

    def encode(self, value: Sid) -> bytes:
        return bytes(2) + (_label_word(value, "label") if isinstance(value, int) else value.packed)


class BindingSidValue(SubTlv[BindingSid]):
    """The one that repeats is for SRv6 alone, and may carry a structure."""

    def decode(self, octets: bytes) -> BindingSid:
        self._check_length(octets, *((18, 26) if self.repeats else (2, 6, 18)))
        flags, number = octets[0], int.from_bytes(octets[2:18])
        sid: Sid | None = number >> 12 if len(octets) == 6 else IPv6Address(number) if number else None
        return BindingSid(
            sid, flags & _SPECIFIED_ONLY != 0, flags & _DROP_UPON_INVALID != 0, decode_structure(octets[18:])
        )

    def encode(self, value: BindingSid) -> bytes:
        sid, specified_only, drop_upon_invalid, structure = value
        if structure and not self.repeats:
            raise ValueError("only the SRv6 binding SID sub-TLV can carry a structure")
        if isinstance(sid, int):
            if self.repeats:
                raise ValueError(f"an SRv6 binding SID cannot be the label {sid}")
            packed = _label_word(sid, "binding label")
        else:
            packed = bytes(16 * self.repeats) if sid is None else sid.packed
        flags = pack_bits("3*bool, pad13", specified_only, drop_upon_invalid, structure is not None)
        return flags + packed + encode_structure(structure)


class ListPosition(SubTlv[int]):
    """It marks a place in its list. The value is how many segments come before it."""

    def decode(self, octets: bytes) -> int:
        return 0

    def encode(self, value: int) -> bytes:
        return bytes(2)


class SegmentListValue(SubTlv[SegmentList]):
    def decode(self, octets: bytes) -> SegmentList:
        return _lists.get(octets) or _lists.keep(octets, _decode_segment_list(octets), len(octets))

    def encode(self, value: SegmentList) -> bytes:
        return encode_segment_list(value)


SubTlvTable = Mapping[int, SubTlv[Any]]


def _table(*rows: SubTlv[Any]) -> SubTlvTable:
    return {row.code: row for row in rows}


# In the order in which they are sent. A comment names the draft, after "draft-ietf-idr-".
PATH_SUB_TLVS = _table(
    Numbers(12, "preference", "xxI"),
    BindingSidValue(13, "binding-sid"),
    BindingSidValue(20, "srv6-binding-sids", repeats=True),
    NullLabelPolicy(14, "enlp"),
    Numbers(15, "priority", "Bx"),
    Numbers(123, "nrp-id", "xxI"),  # sr-policy-nrp
    SegmentListValue(128, "segment-lists", repeats=True),
    SegmentListValue(131, "reverse-segment-list", repeats=True),  # sr-policy-path-segment
    # Last, so that GoBGP 3.10, which reads past a candidate path name, spoils no segment list.
    SymbolicName(129, "candidate-path-name", key="name"),
    SymbolicName(130, "policy-name"),
)
LIST_SUB_TLVS = _table(
    Numbers(9, "weight", "xxI"),
    ListPosition(17, "entropy-label-position", repeats=True),  # bgp-sr-mpls-elp
    Numbers(18, "path-mtu", "xxI"),  # sr-policy-path-mtu
    Numbers(19, "id", "xxI"),  # sr-policy-seglist-id
    LabelOrSid(24, "path-segment", repeats=True),  # sr-policy-path-segment
    Numbers(221, "metric", "BxI", "type", "value", repeats=True),  # sr-policy-metric
)
_SEGMENT_TYPES = {kind.code: kind for kind in SegmentType}

# Policies draw on the same few thousand SIDs and lists, so they share these objects.
_segments: Cache[bytes, Segment] = Cache(8192)
_lists: Cache[bytes, SegmentList] = Cache(4096)


def shown_details(owner: SrPolicyTlv | SegmentList, show: Show) -> dict[str, object]:
    """The sub-TLVs that only inform, by name."""
    shown: dict[str, object] = {}
    if not owner.details:
        return shown
    for row in (LIST_SUB_TLVS if isinstance(owner, SegmentList) else PATH_SUB_TLVS).values():
        if row.informs and (values := row.values_in(owner)):
            items = [row.shown(value, show) for value in values]
            shown[row.name] = items if row.repeats else items[0]
    if codes := [code for name, code in owner.details if name == _UNREADABLE]:
        shown[_UNREADABLE] = codes
    return shown


class SubTlvValues:
    """Collects the values of sub-TLVs, as keyword arguments for `SrPolicyTlv` or `SegmentList`."""

    __slots__ = ("_fields", "_repeated", "_seen")

    def __init__(self, defaults: dict[str, Any]) -> None:
        self._fields = defaults.copy()
        self._repeated: dict[str, list[object]] = {}
        self._seen: tuple[int, ...] = ()

    def read(self, row: SubTlv[Any], octets: bytes) -> None:
        if not row.repeats:
            # RFC 9830 2.4: a repeat of a single-use sub-TLV is ignored and never malformed.
            if row.code in self._seen:
                return
            self._seen += (row.code,)
        try:
            self.add(row, row.decode(octets))
        except Malformed:
            if not row.informs:
                raise
            self._repeated.setdefault("details", []).append(Detail(_UNREADABLE, row.code))

    def add(self, row: SubTlv[Any], value: Any) -> None:
        if row.informs:
            self._repeated.setdefault("details", []).append(Detail(row.name, value))
        elif row.repeats:
            self._repeated.setdefault(row.field, []).append(value)
        else:
            self._fields[row.field] = value

    def fields(self) -> dict[str, Any]:
        """Those that have a default come first, in their order."""
        for name, values in self._repeated.items():
            self._fields[name] = tuple(values)
        return self._fields


class MalformedPolicy(Malformed):
    """It carries as much of the policy as could be read, for display."""

    def __init__(self, detail: str, readable: SrPolicyTlv) -> None:
        super().__init__(detail)
        self.readable = readable


def decode_tunnel(value: bytes) -> SrPolicyTlv:
    if value[:2] == b"\0\x0f" and int.from_bytes(value[2:4]) == len(value) - 4:
        return _decode_policy(value[4:], None)
    reader = Reader(value)
    tunnels = []
    while reader:
        tunnels.append((reader.number(2, "a tunnel type"), reader.block(2, "a tunnel TLV")))
    types = ", ".join(str(kind) for kind, _ in tunnels[:8]) or "none"
    problem = Malformed(f"the tunnel types are {types}, not one SR Policy TLV (15)")
    for kind, sub_tlvs in tunnels:
        if kind == _SR_POLICY:
            return _decode_policy(sub_tlvs, problem)
    raise problem


def _decode_policy(data: bytes, problem: Malformed | None) -> SrPolicyTlv:
    """Reads on past a bad sub-TLV, so that the rest of a refused policy can still be shown."""
    values = SubTlvValues(SrPolicyTlv._field_defaults)
    unknown: list[int] = []
    at, end = 0, len(data)
    while at < end:
        code = data[at]
        start = at + (2 if code < 128 else 3)
        at = start if start > end else start + data[start - 1] + (0 if code < 128 else data[at + 1] << 8)
        if at > end:
            problem = problem or Malformed(f"sub-TLV {code} overruns the SR Policy TLV")
            break
        if row := PATH_SUB_TLVS.get(code):
            try:
                values.read(row, data[start:at])
            except Malformed as error:
                problem = problem or error
        elif code not in _IGNORED:
            unknown.append(code)
    policy = tuple.__new__(SrPolicyTlv, values.fields().values())
    for segment_list in policy.segment_lists:
        unknown += segment_list.unknown
    if unknown:
        policy = policy._replace(unknown=tuple(dict.fromkeys(unknown)))
    if problem:
        raise MalformedPolicy(str(problem), policy)
    return policy


def _decode_segment_list(data: bytes) -> SegmentList:
    if not data:
        raise Malformed("a segment list has length 0")
    values = SubTlvValues({})
    segments: list[Segment] = []
    unknown = []
    at, end = 1, len(data)
    while at < end:
        code = data[at]
        if at + 2 > end or (stop := at + 2 + data[at + 1]) > end:
            raise Malformed(f"sub-TLV {code} overruns its segment list")
        if kind := _SEGMENT_TYPES.get(code):
            raw = data[at:stop]
            segments.append(_segments.get(raw) or _segments.keep(raw, _decode_segment(kind, raw[2:]), 0))
        elif (row := LIST_SUB_TLVS.get(code)) is None:
            unknown.append(code)
        elif type(row) is ListPosition:
            values.add(row, len(segments))
        else:
            values.read(row, data[at + 2 : stop])
        at = stop
    return SegmentList(tuple(segments), unknown=tuple(unknown), **values.fields())


def _decode_segment(kind: SegmentType, value: bytes) -> Segment:
    """The length says whether a SID and a structure follow, because senders omit the S and B flags."""
    descriptor, at = {}, 2
    for field in kind.descriptor:
        descriptor[field] = field.kind(int.from_bytes(value[at : at + field.size]))
        at += field.size
    with_sid = (at + 4,) if kind.plane is Plane.MPLS else (at + 16, at + 24)
    if len(value) not in (lengths := (at, *with_sid) if kind.descriptor else with_sid):
        raise wrong_length(f"a segment of type {kind.name}", value, *lengths)
    sid: Sid | None = None
    traffic_class, ttl, structure = 0, 255, None
    if at < len(value) and kind.plane is Plane.MPLS:
        word = int.from_bytes(value[at:])
        sid, traffic_class, ttl = word >> 12, word >> 9 & 7, word & 255
    elif at < len(value):
        # RFC 9831 2.7 to 2.9: a zero SID is there only to carry the structure.
        if any(value[at : at + 16]) or not descriptor:
            sid = IPv6Address(value[at : at + 16])
        structure = decode_structure(value[at + 16 :])
    verify = value[0] & _VERIFY != 0
    algorithm = value[1] if kind.has_algorithm and value[0] & _ALGORITHM else None
    segment = Segment(kind, sid, verify, algorithm, traffic_class=traffic_class, ttl=ttl, structure=structure)
    return segment.with_descriptor(descriptor) if descriptor else segment


def encode_tunnel(policy: SrPolicyTlv) -> bytes:
    inner = {code for segment_list in policy.segment_lists for code in segment_list.unknown}
    sub_tlvs = [(code, b"") for code in policy.unknown if code not in inner]
    sub_tlvs += [(row.code, row.encode(v)) for row in PATH_SUB_TLVS.values() for v in row.values_in(policy)]
    value = b"".join(pack_tlv(code, v, 1 if code < 128 else 2, f"sub-TLV {code}") for code, v in sub_tlvs)
    return _SR_POLICY.to_bytes(2) + pack_block(value, 2, "the SR Policy TLV")


def encode_segment_list(segment_list: SegmentList) -> bytes:
    sub_tlvs = sorted(_placed_sub_tlvs(segment_list), key=lambda each: each[0])
    return b"\0" + b"".join(pack_tlv(code, value, 1, f"sub-TLV {code}") for _, code, value in sub_tlvs)


def _placed_sub_tlvs(segment_list: SegmentList) -> Iterator[tuple[int, int, bytes]]:
    """How many segments go before each sub-TLV, its code, and its value."""
    for row in LIST_SUB_TLVS.values():
        for value in row.values_in(segment_list):
            position = value if isinstance(row, ListPosition) else 0
            if position > len(segment_list.segments):
                raise ValueError(f"{row.name} {position} is past the end of the list")
            yield position, row.code, row.encode(value)
    yield from ((0, code, b"") for code in segment_list.unknown)
    for position, segment in enumerate(segment_list.segments):
        yield position, segment.type.code, _encode_segment(segment)


def _encode_segment(segment: Segment) -> bytes:
    kind = segment.type
    what = f"a segment of type {kind.name}"
    _refuse_foreign_fields(segment, what)
    descriptor = b""
    for field in kind.descriptor:
        value = getattr(segment, field.attribute)
        if not (isinstance(value, field.kind) or (value is None and field.optional)):
            version = "" if field.kind is int else f" ({field.kind.__name__[:4]})"
            raise ValueError(f"{what} needs a {field.attribute.replace('_', ' ')}{version}")
        descriptor += in_range(int(value or 0), 8 * field.size, "interface id").to_bytes(field.size)
    sid = _encode_sid(segment, what)
    flags = segment.verify, segment.algorithm is not None, bool(sid and descriptor), bool(segment.structure)
    algorithm = in_range(segment.algorithm or 0, 8, "algorithm")
    return pack_bits("4*bool, pad4, uint8", *flags, algorithm) + descriptor + sid


def _refuse_foreign_fields(segment: Segment, what: str) -> None:
    carried = {"sid", "verify", *(field.attribute for field in segment.type.descriptor)}
    if segment.type.has_algorithm:
        carried.add("algorithm")
    if segment.type.plane is Plane.SRV6:
        carried.add("structure")
    elif segment.sid is not None:
        carried |= {"traffic_class", "ttl"}
    for name, default in Segment._field_defaults.items():
        if name not in carried and getattr(segment, name) != default:
            raise ValueError(f"{what} cannot carry this {name.replace('_', ' ')}")


def _encode_sid(segment: Segment, what: str) -> bytes:
    sid, mpls = segment.sid, segment.type.plane is Plane.MPLS
    if sid is None and segment.type.descriptor:
        return bytes(16) + encode_structure(segment.structure) if segment.structure else b""
    if mpls and isinstance(sid, int):
        return _label_word(sid, "label", segment.traffic_class, segment.ttl)
    if not mpls and isinstance(sid, IPv6Address):
        return sid.packed + encode_structure(segment.structure)
    raise ValueError(f"{what} needs {'an MPLS label' if mpls else 'an SRv6 SID'}")


def _label_word(label: int, what: str, traffic_class: int = 0, ttl: int = 0) -> bytes:
    fields = in_range(label, 20, what), in_range(traffic_class, 3, "traffic class"), in_range(ttl, 8, "TTL")
    return pack_bits("uint20, uint3, pad1, uint8", *fields)

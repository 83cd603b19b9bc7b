"""Reads the usual announcement of routes, and leaves most of its attributes as bytes.

On a real table nearly every UPDATE has an AS path and communities of its own, but few sets of next hop,
extended communities and service SID. One regular expression checks every attribute's flags, length and
values as RFC 7606 demands. What it does not match may be unusual or faulty: `UpdateDecoder` decides.
"""

import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cache, lru_cache
from ipaddress import IPv4Address
from struct import Struct

from bgpsrte.wire.attributes import (
    CATEGORY,
    NLRI_FIELD_SCOPE,
    OPTIONAL,
    AttributeCode,
    AttributeReader,
    as_path_length,
)
from bgpsrte.wire.decoder import OnlySection, Steering
from bgpsrte.wire.family import Family, Safi
from bgpsrte.wire.nlri import Groups, NlriCodec
from bgpsrte.wire.reader import Cache
from bgpsrte.wire.sr_policy import IMPLICIT_NULL
from bgpsrte.wire.update import DEFAULT_LOCAL_PREF, AsPathSegmentType, Negotiated, Nlri, PathAttributes

ROUTE_SAFIS = (Safi.UNICAST, Safi.LABELED, Safi.VPN)

PackedAttributes = bytes
"""What best-path selection compares, laid out so that the lower bytes win. Then, or not, the attributes."""

_SELECTION = Struct("!4sH1s4s4s4sH")
SELECTION = slice(0, _SELECTION.size)
PREFERENCE = slice(0, 7)
"""The complement of the local preference, the AS path's length in two octets, and the origin."""
MED = slice(7, 15)
"""The neighbouring AS, then the MED."""
ORIGINATOR = slice(15, 21)
"""The originator or else the peer's router ID, then the cluster list's length in two octets."""

Run = tuple[Hashable, bytes, Sequence[Nlri], Sequence[tuple[int, ...]]]
"""NLRI that steer alike: a key that says how, the qualifier of the first, and the labels of each."""

Reading = tuple[PackedAttributes, Steering]

_MANY_MISSES, _SAMPLE_EVERY = 64, 17  # A prime, so that no usual rhythm of repeats eludes it.
_ZERO = bytes(4)
_COMPLEMENT = bytes(range(255, -1, -1))
_DEFAULT_PREFERENCE = DEFAULT_LOCAL_PREF.to_bytes(4)


def _lengths(lengths: Iterable[int]) -> bytes:
    return b"(?:%s)" % b"|".join(b"\\x%02x.{%d}+" % (length, length) for length in lengths)


def _header(flags: int, codes: Iterable[int]) -> bytes:
    """Up to the last octet of the length. An optional transitive attribute may be marked partial."""
    code = b"[%s]" % b"".join(b"\\x%02x" % code for code in codes)
    forms = [flags, flags | 0x20] if flags == CATEGORY else [flags]
    short, extended = (b"".join(b"\\x%02x" % (form | bit) for form in forms) for bit in (0, 0x10))
    return b"(?:[%s]%s|[%s]%s\\x00)" % (short, code, extended, code)


@cache
def _attribute_matcher(ascending: bool) -> Callable[[bytes], re.Match[bytes] | None]:
    """For attributes in any order or, twice as fast, in the ascending one that RFC 4271 5 recommends.

    `(?(n)(?!))` refuses a second attribute for group n.
    """
    sequences = b"|".join(b"\\x%02x\\x02\\x%02x.{%d}+" % (2 + 4 * n, n, 4 * n) for n in range(1, 64))
    unread = {*range(256)} - {*AttributeCode} | NLRI_FIELD_SCOPE.skipped
    known = [
        rb"\x40\x01\x01(?(1)(?!))([\x00-\x02])",
        _header(0x40, [AttributeCode.AS_PATH]) + rb"(?(2)(?!))(%s|\x00)" % sequences,
        rb"\x40\x03\x04(?(3)(?!))(....)",
        rb"\x80\x04\x04(?(4)(?!))(....)",
        rb"\x40\x05\x04(?(5)(?!))(....)",
        rb"\x40\x06\x00",
        rb"[\xc0\xe0]\x07\x08.{8}",
        _header(CATEGORY, [AttributeCode.COMMUNITIES]) + _lengths(range(4, 256, 4)),
        rb"\x80\x09\x04(?(6)(?!))(....)",
        _header(OPTIONAL, [AttributeCode.CLUSTER_LIST]) + b"(?(7)(?!))(%s)" % _lengths(range(4, 256, 4)),
        _header(CATEGORY, [AttributeCode.EXTENDED_COMMUNITIES])
        + b"(?(8)(?!))(%s)" % _lengths(range(8, 256, 8)),
        _header(CATEGORY, [AttributeCode.LARGE_COMMUNITIES]) + _lengths(range(12, 256, 12)),
        _header(CATEGORY, [AttributeCode.PREFIX_SID]) + b"(?(9)(?!))(%s)" % _lengths(range(256)),
    ]
    other = b"(?:%s|%s)%s" % (_header(CATEGORY, unread), _header(OPTIONAL, unread), _lengths(range(256)))
    if ascending:
        pattern = b"".join(known[:2]) + b"".join(b"(?:%s|)" % each for each in [*known[2:], other])
    else:
        pattern = b"(?:%s)*" % b"|".join([*known, other])
    return re.compile(pattern, re.DOTALL).fullmatch


class RouteReader:
    """For one session. It passes over routes that may have looped, for the caller to judge."""

    def __init__(
        self, negotiated: Negotiated, local_as: int, local_id: IPv4Address, peer_id: IPv4Address
    ) -> None:
        self._match = _attribute_matcher(True)
        self._known: Cache[bytes, Reading] = Cache(2048)
        """A peer that sends one route at a time repeats its attributes."""
        self._misses = 0
        """Each hit halves it. While it is high only a sample is kept, which shows when repeats begin."""
        self._last_packed: tuple[object, PackedAttributes] = None, b""
        """Candidate paths and BGP-LS mostly repeat the attributes up to CLUSTER_LIST."""
        self._families = {f for f in Family if f.safi in ROUTE_SAFIS and negotiated.four_octet_as}
        self._external = negotiated.external
        self._local_as, self._peer_id = local_as.to_bytes(4), peer_id.packed
        self._looped_as = _ZERO if negotiated.monitored else self._local_as
        self._looped_id = b"" if negotiated.monitored else local_id.packed

    def read(self, section: OnlySection | None) -> Reading | None:
        """The bytes that steer are not checked: give them to `decode_steering` for each new key."""
        if section is None:
            return None
        codec, reach, area, _ = section
        if codec.family not in self._families:
            return None
        if found := self._known.get(area):
            self._misses >>= 1
        elif not (found := self._check(area)):
            return None
        if not reach:
            return found
        packed, (_, next_hop, extended, service) = found
        return packed, (reach, next_hop, extended, service)

    def _check(self, area: bytes) -> Reading | None:
        if not (match := self._match(area) or _attribute_matcher(False)(area)):
            return None
        origin, as_path, next_hop, med, preference, originator, clusters, extended, service = match.groups()
        # An AS number is also found astride two others, which only costs time. `partition` outruns `in`.
        if not origin or not as_path or as_path.partition(_ZERO)[1] or as_path.partition(self._looped_as)[1]:
            return None
        if originator == self._looped_id or (self._external and (preference or originator or clusters)):
            return None
        selection = _SELECTION.pack(
            (preference or _DEFAULT_PREFERENCE).translate(_COMPLEMENT),
            len(as_path) >> 2,
            origin,
            as_path[3:7] or self._local_as,
            med or _ZERO,
            originator or self._peer_id,
            len(clusters) >> 2 if clusters else 0,
        )
        found = selection + area, (b"", next_hop, extended, service)
        self._misses += 1
        if self._misses < _MANY_MISSES or not self._misses % _SAMPLE_EVERY:
            self._known.keep(area, found, len(area))
        return found

    def pack(self, attributes: PathAttributes) -> PackedAttributes:
        """For attributes that are kept decoded."""
        if (compared := attributes[:6]) != self._last_packed[0]:
            self._last_packed = compared, self._selection(attributes)
        return self._last_packed[1]

    def _selection(self, attributes: PathAttributes) -> PackedAttributes:
        preference = DEFAULT_LOCAL_PREF if attributes.local_pref is None else attributes.local_pref
        neighbor_as = self._local_as
        for kind, numbers in attributes.as_path:  # RFC 5065 5.3 leaves confederation segments out.
            if kind <= AsPathSegmentType.SEQUENCE:
                neighbor_as = numbers[0].to_bytes(4) if kind is AsPathSegmentType.SEQUENCE else neighbor_as
                break
        return _SELECTION.pack(
            (0xFFFFFFFF - preference).to_bytes(4),
            as_path_length(attributes.as_path),
            attributes.origin.to_bytes(),
            neighbor_as,
            (attributes.med or 0).to_bytes(4),
            self._peer_id if attributes.originator_id is None else attributes.originator_id.packed,
            len(attributes.cluster_list),
        )


def runs_of(codec: NlriCodec, steering: Steering, groups: Groups) -> list[Run]:
    """Routes that differ only in their service labels are one run. They have a qualifier."""
    # A route of the main table may cover its own service SID, which only the exact SID shows.
    apart = steering[3] and codec.family.safi is not Safi.VPN
    runs: list[Run] = []
    for qualifier, nlri in groups:
        path_id, rd, labels = codec.qualifier(qualifier)
        key = (steering, path_id, rd, labels if apart or IMPLICIT_NULL in labels else len(labels))
        if not runs or key != runs[-1][0]:
            run_nlri: list[Nlri] = []
            run_labels: list[tuple[int, ...]] = []
            runs.append((key, qualifier, run_nlri, run_labels))
        run_nlri += nlri
        run_labels += (labels,) * len(nlri)
    return runs


_READER = AttributeReader(Negotiated())


@lru_cache(maxsize=4096)
def unpack_attributes(packed: PackedAttributes) -> PathAttributes | None:
    """None where only the values for selection were packed."""
    return _READER.read(area, NLRI_FIELD_SCOPE)[0] if (area := packed[_SELECTION.size :]) else None

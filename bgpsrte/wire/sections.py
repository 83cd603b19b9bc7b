"""Where an UPDATE's NLRI and attributes lie (RFC 4271 4.3, RFC 4760, RFC 7606 3 and 5.3)."""

from typing import NamedTuple

from bgpsrte.wire.attributes import CATEGORY, MULTIPROTOCOL, OPTIONAL, Code, attribute_bounds, wrong_flags
from bgpsrte.wire.family import Family, pack_family
from bgpsrte.wire.reader import Malformed, Reader

_IPV4_UNICAST = pack_family(Family.IPV4_UNICAST)


class Section(NamedTuple):
    """A run of NLRI: one of the UPDATE's two own fields, or a multiprotocol attribute."""

    afi_safi: bytes
    withdrawn: bool
    nlri: bytes
    reach: bytes = b""
    """MP_REACH_NLRI up to the end of its next hop."""
    problem: str | None = None
    """Why the NLRI cannot be located or trusted."""


def split_update(body: bytes) -> tuple[list[Section], bytes]:
    """The sections, and the other attributes. Raises Malformed where only a session reset will do."""
    reader = Reader(body)
    withdrawn = reader.block(2, "the withdrawn routes field")
    area = reader.block(2, "the attribute area")
    nlri = reader.take(len(reader), "the NLRI field")
    sections = [Section(_IPV4_UNICAST, True, withdrawn)] if withdrawn or not (area or nlri) else []
    others = []
    seen = set()
    at = 0
    while at < len(area):
        start, stop = attribute_bounds(area, at)
        if at + 1 < len(area) and area[at + 1] in MULTIPROTOCOL:
            code = Code(area[at + 1])
            if code in seen:
                raise Malformed(f"{code.name} appears twice")
            seen.add(code)
            sections.append(_multiprotocol(area[at], code, area[start:stop], stop > len(area)))
        else:
            others.append(area[at:stop])
        at = stop
    if nlri:
        sections.append(Section(_IPV4_UNICAST, False, nlri))
    return sections, b"".join(others)


def _multiprotocol(flags: int, code: Code, value: bytes, overruns: bool) -> Section:
    reader = Reader(value)
    afi_safi = reader.take(3, f"the family of {code.name}")
    withdrawn = code is Code.MP_UNREACH_NLRI
    try:
        if overruns:
            raise Malformed("it overruns the attribute area")
        if flags & CATEGORY != OPTIONAL:
            raise Malformed(wrong_flags(flags, OPTIONAL))
        if withdrawn:
            return Section(afi_safi, True, value[3:])
        reach = value[: 4 + len(reader.block(1, "the next hop"))]
        reader.take(1, "the reserved field")
    except Malformed as error:
        return Section(afi_safi, withdrawn, b"", problem=f"{code.name}: {error}")
    return Section(afi_safi, False, value[len(reach) + 1 :], reach)

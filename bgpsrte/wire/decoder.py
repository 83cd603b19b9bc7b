"""UPDATE messages to values, with the error handling of RFC 7606.

`read` takes any UPDATE apart and collects its faults, of which the harshest then decides. Nearly all UPDATEs
announce one family and have no fault, so `decode` first tries just that shape. Advertisements come from a
cache, keyed by every attribute byte but the NLRI: a hit skips no validation, because the same bytes have
passed it. For routes, the RIB first tries the faster `RouteReader` with `decode_steering`.
"""

from collections.abc import Sequence
from ipaddress import IPv4Address
from typing import NamedTuple

from bgpsrte.wire.attributes import (
    CATEGORY,
    MULTIPROTOCOL,
    NLRI_FIELD_SCOPE,
    OPTIONAL,
    SCOPES,
    AttributeCode,
    AttributeReader,
    Fields,
    attribute_bounds,
    find_attribute,
    pack_attribute,
    wrong_flags,
)
from bgpsrte.wire.family import FAMILY_OF, Family, IPAddress, Safi, pack_family, unpack_address
from bgpsrte.wire.nlri import Groups, NlriCodec, SkippedNlri, decode_next_hop, is_host_address, refusal_of
from bgpsrte.wire.reader import Cache, Malformed, Reader
from bgpsrte.wire.sr_policy import SrPolicyTlv
from bgpsrte.wire.srv6 import transposed, valid_sid
from bgpsrte.wire.tunnel import decode_tunnel, encode_tunnel
from bgpsrte.wire.update import (
    Action,
    Advertisement,
    Cause,
    Ineligible,
    IneligibleCause,
    Negotiated,
    Nlri,
    PathAttributes,
    Refusal,
    Update,
    Withdrawal,
    treat_as_withdraw,
)

_IPV4_UNICAST = pack_family(Family.IPV4_UNICAST)


class Section(NamedTuple):
    """A run of NLRI: one of the UPDATE's two own fields, or a multiprotocol attribute."""

    afi_safi: bytes
    withdrawn: bool
    nlri: bytes
    reach: bytes = b""
    """MP_REACH_NLRI up to the end of its next hop."""
    problem: Malformed | None = None
    """Why the NLRI cannot be located or trusted."""


def split_update(body: bytes) -> tuple[list[Section], bytes]:
    """The sections, and the other attributes. Raises Malformed where only a session reset will do."""
    reader = Reader(body)
    withdrawn = reader.block(2, "the withdrawn routes field")
    area = reader.block(2, "the attribute area")
    nlri = body[4 + len(withdrawn) + len(area) :]
    sections = [Section(_IPV4_UNICAST, True, withdrawn)] if withdrawn or not (area or nlri) else []
    if not MULTIPROTOCOL.isdisjoint(area):  # Otherwise no octet can be such an attribute's code.
        area = _take_multiprotocol(area, sections)
    if nlri:
        sections.append(Section(_IPV4_UNICAST, False, nlri))
    return sections, area


def _take_multiprotocol(area: bytes, sections: list[Section]) -> bytes:
    """Adds to the sections, and returns the other attributes."""
    others = []
    seen = set()
    at = 0
    while at < len(area):
        start, stop = attribute_bounds(area, at)
        if at + 1 < len(area) and area[at + 1] in MULTIPROTOCOL:
            code = AttributeCode(area[at + 1])
            if code in seen:
                raise Malformed(f"{code.name} appears twice")
            seen.add(code)
            sections.append(_multiprotocol(area[at], code, area[start:stop], stop > len(area)))
        else:
            others.append(area[at:stop])
        at = stop
    return b"".join(others)


def _multiprotocol(flags: int, code: AttributeCode, value: bytes, overruns: bool) -> Section:
    reader = Reader(value)
    afi_safi = reader.take(3, f"the family of {code.name}")
    withdrawn = code is AttributeCode.MP_UNREACH_NLRI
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
        return Section(afi_safi, withdrawn, b"", problem=Malformed(f"{code.name}: {error}"))
    return Section(afi_safi, False, value[len(reach) + 1 :], reach)


UNREADABLE_NEXT_HOP = IPv4Address(0)
"""Stands in, by identity, in what `read` gives of a refused announcement."""

_MP_REACH = AttributeCode.MP_REACH_NLRI.value
_SR_POLICY, _TUNNEL = Safi.SR_POLICY, AttributeCode.TUNNEL_ENCAPSULATION
_EMPTY_POLICY = pack_attribute(CATEGORY, _TUNNEL, encode_tunnel(SrPolicyTlv()))
_STEERING_SCOPE = NLRI_FIELD_SCOPE._replace(mandatory=())
_CACHED_PATHS = 16384
_FORWARDED = (Safi.UNICAST, Safi.LABELED, Safi.VPN)
_AMBIGUOUS = Refusal(
    Action.WARN,
    Cause.AMBIGUOUS_LABELS,
    "an NLRI is read with one label (RFC 8277 2.2), but would also fit a stack; "
    "if this peer sends stacks, set label-stacks for it under bgp/neighbor (decode takes --label-stacks)",
)

Announced = list[tuple[Advertisement, Sequence[Nlri]]]
OnlySection = tuple[NlriCodec, bytes, bytes, Groups]
"""An UPDATE that announces one family: its codec, `Section.reach`, the other attributes and the NLRI."""
Steering = tuple[bytes, bytes | None, bytes | None, bytes | None]
"""What steers routes: `Section.reach`, the value of NEXT_HOP, and the length octet and value of the extended
communities and of the prefix SID."""
_DecodedPath = tuple[Advertisement, tuple[Refusal, ...]]
_DecodedAttributes = tuple[PathAttributes, Fields, list[Refusal]]


class UpdateDecoder:
    """Decodes the UPDATEs of one session."""

    def __init__(self, negotiated: Negotiated) -> None:
        self.negotiated = negotiated
        self._codecs = {pack_family(family): NlriCodec(family, negotiated) for family in negotiated.families}
        self._nlri_field = self._codecs.get(_IPV4_UNICAST)
        self._attributes = AttributeReader(negotiated)
        self._warned = False
        """Of labels that could be read in two ways."""
        self._paths: Cache[tuple[bytes, bytes], _DecodedPath] = Cache(_CACHED_PATHS)
        self._qualified: Cache[tuple[tuple[bytes, bytes], bytes], Advertisement] = Cache(_CACHED_PATHS)
        self._before_tunnel = b""
        """The attributes that came before the tunnel attribute in the last candidate path."""
        self._steering: Cache[tuple[bytes | None, bytes | None], _DecodedAttributes] = Cache(_CACHED_PATHS)

    def decode(self, body: bytes, section: OnlySection | None = None) -> Update:
        """The body has no header. Never raises: what is wrong is in `refusals`."""
        section = section or self.only_section(body)
        return (section and self.decode_section(section)) or _apply_harshest(self.read(body))

    def decode_section(self, section: OnlySection) -> Update | None:
        """None after any fault."""
        codec, reach, others, groups = section
        key, is_policy = (reach, others), codec.family.safi is _SR_POLICY
        advertisement, faults = self._paths.get(key) or (
            self._new_policy(codec, key) if is_policy else self._new_path(codec, key)
        )
        return None if faults else Update(self._announced(codec, key, advertisement, groups), [], [])

    def decode_steering(self, codec: NlriCodec, steering: Steering, qualifier: bytes) -> Advertisement | None:
        """Without the attributes that do not steer, which the caller has checked. None after any fault."""
        reach, next_hop, extended, service = steering
        if not (found := self._steering.get(key := (extended, service))):
            area = (b"\xc0\x10" + extended if extended else b"") + (b"\xc0\x28" + service if service else b"")
            found = self._steering.keep(key, self._attributes.read(area, _STEERING_SCOPE), len(area))
        attributes, fields, faults = found
        if faults or not (reach or next_hop or self.negotiated.monitored):
            return None
        address = unpack_address(next_hop) if next_hop and not reach else UNREADABLE_NEXT_HOP
        advertisement, refusals = self._with_next_hop(codec, reach, address, attributes, fields)
        if refusals:
            return None
        return _with_qualifier(codec, advertisement, qualifier) if qualifier else advertisement

    def only_section(self, body: bytes) -> OnlySection | None:
        """None for any other shape of UPDATE, and where `read` has something to report of the NLRI."""
        try:
            if body[0] or body[1]:
                return None
            end = 4 + (body[2] << 8 | body[3])
            if end < len(body):
                codec, reach, others, nlri = self._nlri_field, b"", body[4:end], body[end:]
            else:
                at, start, stop = find_attribute(body, 4, _MP_REACH)
                reserved = start + 4 + body[start + 3]
                if not reserved < stop <= end == len(body) or body[at] & CATEGORY != OPTIONAL:
                    return None
                codec, reach = self._codecs.get(body[start : start + 3]), body[start:reserved]
                others, nlri = body[4:at] + body[stop:], body[reserved + 1 : stop]
            if codec and (groups := codec.split(nlri, False)) and (self._warned or not codec.ambiguous):
                return codec, reach, others, groups
        except (IndexError, Malformed):
            pass
        return None

    def _new_path(self, codec: NlriCodec, key: tuple[bytes, bytes]) -> _DecodedPath:
        reach, others = key
        scope = SCOPES[codec.family] if reach else NLRI_FIELD_SCOPE
        if self.negotiated.monitored and codec.family.safi is not Safi.SR_POLICY:
            # A router reports the routes that it originates with whichever attributes they have.
            scope = scope._replace(mandatory=())
        attributes, fields, faults = self._attributes.read(others, scope)
        next_hop = fields.get("next_hop", UNREADABLE_NEXT_HOP)
        advertisement, more = self._with_next_hop(codec, reach, next_hop, attributes, fields)
        return self._paths.keep(key, (advertisement, (*faults, *more)), len(others))

    def _new_policy(self, codec: NlriCodec, key: tuple[bytes, bytes]) -> _DecodedPath:
        """Candidate paths mostly differ in their tunnel attribute alone, so the others are decoded once."""
        reach, others = key
        try:
            known = len(self._before_tunnel) if others.startswith(self._before_tunnel) else 0
            at, start, stop = find_attribute(others, known, _TUNNEL)
            policy = decode_tunnel(others[start:stop])
        except (IndexError, Malformed):
            return self._new_path(codec, key)
        self._before_tunnel = others[:at]
        rest = reach, self._before_tunnel + _EMPTY_POLICY + others[stop:]
        shared, faults = self._paths.get(rest) or self._new_path(codec, rest)
        if faults or stop > len(others) or others[at] & CATEGORY != CATEGORY:
            return self._new_path(codec, key)
        attributes = PathAttributes(*shared.attributes[:10], policy)
        advertisement = Advertisement(codec.family, attributes, shared.next_hop)
        return self._paths.keep(key, (advertisement, ()), len(others))

    def _with_next_hop(
        self, codec: NlriCodec, reach: bytes, next_hop: IPAddress, attributes: PathAttributes, fields: Fields
    ) -> _DecodedPath:
        """The next hop in `reach` goes before the given one."""
        family = codec.family
        faults: tuple[Refusal, ...] = ()
        if reach:
            try:
                next_hop = decode_next_hop(family, reach[4:])
            except Malformed as error:
                faults = (self._fatal(family, Cause.MALFORMED_NEXT_HOP, str(error)),)  # RFC 7606 7.11
        sid = ineligible = None
        if family.safi in _FORWARDED and not is_host_address(next_hop):
            if self.negotiated.monitored:
                detail = "it has no next hop, like a route that the monitored router originates"
                ineligible = Ineligible(IneligibleCause.NO_NEXT_HOP, detail)
            elif next_hop is not UNREADABLE_NEXT_HOP:
                detail = f"{'MP_REACH_NLRI' if reach else 'NEXT_HOP'}: {next_hop} is not a host address"
                faults += (treat_as_withdraw(Cause.MALFORMED_NEXT_HOP, detail),)
        elif fields.get("has_services"):
            try:
                sid = valid_sid(attributes.service, codec.labelled)
            except Malformed as error:
                ineligible = Ineligible(IneligibleCause.INVALID_SERVICE_SID, str(error))
        return Advertisement(family, attributes, next_hop, 0, None, (), sid, ineligible), faults

    def _announced(
        self, codec: NlriCodec, key: tuple[bytes, bytes], shared: Advertisement, groups: Groups
    ) -> Announced:
        announced: Announced = []
        for qualifier, nlri in groups:
            advertisement = self._qualified.get((key, qualifier)) if qualifier else shared
            if advertisement is None:
                advertisement = _with_qualifier(codec, shared, qualifier)
                self._qualified.keep((key, qualifier), advertisement, len(key[1]))
            announced.append((advertisement, nlri))
        return announced

    def read(self, body: bytes) -> Update:
        """All that is readable and every fault, with no action applied."""
        try:
            sections, others = split_update(body)
        except Malformed as error:
            return Update(refusals=[Refusal(Action.RESET_SESSION, Cause.MALFORMED_MESSAGE, str(error))])
        announced: Announced = []
        withdrawn: list[tuple[Withdrawal, Sequence[Nlri]]] = []
        faults: list[Refusal] = []
        family = Family.IPV4_UNICAST
        for section in sections:
            if (codec := self._codecs.get(section.afi_safi)) is None:
                faults.append(self._not_negotiated(section))
                continue
            family = codec.family
            codec.ambiguous = False
            groups, found = self._split(codec, section)
            if codec.ambiguous and not self._warned:
                self._warned = True
                found.append(_AMBIGUOUS)
            if section.withdrawn:
                withdrawn += [(Withdrawal(family, *codec.qualifier(raw)[:2]), nlri) for raw, nlri in groups]
            elif section.nlri:
                key = section.reach, others
                advertisement, of_attributes = self._paths.get(key) or self._new_path(codec, key)
                announced += self._announced(codec, key, advertisement, groups)
                found += of_attributes
            faults += [_about(fault, codec, groups) for fault in found]
        if others and not any(part.nlri or part.problem for part in sections if not part.withdrawn):
            faults += self._faults_without_nlri(others, family)
        # RFC 4724 2
        is_marker = len(sections) == 1 and sections[0].withdrawn and not sections[0].nlri and not faults
        return Update(announced, withdrawn, faults, family if is_marker else None)

    def _split(self, codec: NlriCodec, section: Section) -> tuple[Groups, list[Refusal]]:
        if section.problem:
            return [], [self._fatal(codec.family, Cause.MALFORMED_ATTRIBUTE, str(section.problem))]
        try:
            return codec.split(section.nlri, section.withdrawn), []
        except SkippedNlri as skipped:
            return skipped.readable, [treat_as_withdraw(Cause.MALFORMED_NLRI, str(skipped))]
        except Malformed as error:
            return [], [self._fatal(codec.family, Cause.MALFORMED_NLRI, str(error))]

    def _faults_without_nlri(self, others: bytes, family: Family) -> list[Refusal]:
        """RFC 7606 5.2: the fault may have hidden the NLRI, so treat-as-withdraw cannot be trusted."""
        _, _, faults = self._attributes.read(others, SCOPES[family]._replace(mandatory=()))
        return [
            fault._replace(action=Action.RESET_SESSION, detail=f"{fault.detail}, and nothing is announced")
            if fault.action > Action.DISCARD_ATTRIBUTE
            else fault
            for fault in faults
        ]

    def _fatal(self, family: Family, cause: Cause, detail: str) -> Refusal:
        """For a fault after which the family's routes cannot be known (RFC 7606 3(j), RFC 9830 5)."""
        has_others = len(self.negotiated.families) > 1
        return Refusal(Action.DISABLE_FAMILY if has_others else Action.RESET_SESSION, cause, detail, family)

    def _not_negotiated(self, section: Section) -> Refusal:
        family = FAMILY_OF.get(section.afi_safi)
        if family is None:
            detail = f"AFI {int.from_bytes(section.afi_safi[:2])} SAFI {section.afi_safi[2]} is not supported"
            return Refusal(Action.IGNORE, Cause.FAMILY_NOT_NEGOTIATED, detail)
        codec = NlriCodec(family, self.negotiated)
        fault = Refusal(Action.IGNORE, Cause.FAMILY_NOT_NEGOTIATED, "the family was not negotiated")
        return _about(fault, codec, self._split(codec, section)[0])


def _with_qualifier(codec: NlriCodec, shared: Advertisement, qualifier: bytes) -> Advertisement:
    family, attributes, next_hop, _, _, _, sid, ineligible = shared
    path_id, rd, labels = codec.qualifier(qualifier)
    if sid and labels and attributes.service:
        sid = transposed(attributes.service, labels[0])
    return Advertisement(family, attributes, next_hop, path_id, rd, labels, sid, ineligible)


def _about(fault: Refusal, codec: NlriCodec, groups: Groups) -> Refusal:
    rds = {codec.qualifier(qualifier)[1] for qualifier, _ in groups}
    nlri = [item for _, items in groups for item in items]
    return refusal_of(fault, codec.family, nlri, rds.pop() if len(rds) == 1 else None)


def _apply_harshest(reading: Update) -> Update:
    """RFC 7606 3(h): the harshest action wins. Each family reports the first fault that demands it."""
    if not reading.refusals:
        return reading
    action = max(fault.action for fault in reading.refusals)
    if action <= Action.DISCARD_ATTRIBUTE:
        return reading
    deciding: dict[Family | None, Refusal] = {}
    for fault in reading.refusals:
        if fault.action is action:
            deciding.setdefault(fault.family, fault)
    refusals = list(deciding.values())
    if action is Action.RESET_SESSION:
        return Update(refusals=refusals[:1])
    withdrawn = list(reading.withdrawn)
    for advertisement, nlri in reading.announced:
        family, rd = advertisement.family, advertisement.rd
        withdrawn.append((Withdrawal(family, advertisement.path_id, rd), nlri))
        if family not in deciding:
            deciding[family] = refusal_of(
                refusals[0]._replace(action=Action.TREAT_AS_WITHDRAW), family, nlri, rd
            )
    ignored = [fault for fault in reading.refusals if fault.action <= Action.IGNORE]
    return Update((), withdrawn, [*deciding.values(), *ignored])

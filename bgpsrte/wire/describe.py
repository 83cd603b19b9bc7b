"""Messages as plain data for JSON or a terminal. Names are the RFCs'; what was not sent is left out."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from enum import Enum, Flag
from typing import Any, cast

from bgpsrte.wire.decoder import UNREADABLE_NEXT_HOP, UpdateDecoder
from bgpsrte.wire.family import Family, Safi, unpack_prefix
from bgpsrte.wire.link_state import (
    EndSid,
    FlexAlgorithm,
    FlexAttributes,
    LabelRange,
    Link,
    Node,
    affinity_bits,
)
from bgpsrte.wire.link_state_attribute import read_link_state
from bgpsrte.wire.link_state_nlri import PROTOCOL_NAMES, decode_nlri, link_state_type
from bgpsrte.wire.message import MessageType, decode_route_refresh, describe_notification
from bgpsrte.wire.open import decode_open
from bgpsrte.wire.policy_report import flag_names, is_report, read_report
from bgpsrte.wire.rd import format_rd
from bgpsrte.wire.reader import Malformed
from bgpsrte.wire.sr_policy import PolicyNlri, Segment, SegmentList, SegmentType, SidStructure, SrPolicyTlv
from bgpsrte.wire.srv6 import behavior_name
from bgpsrte.wire.text import escaped
from bgpsrte.wire.tunnel import shown_details
from bgpsrte.wire.update import (
    NO_ADVERTISE,
    ORIGIN_NAMES,
    Action,
    Advertisement,
    Negotiated,
    Nlri,
    PathAttributes,
    Refusal,
    RouteTarget,
    ServiceSid,
    Update,
    Withdrawal,
    why_unaddressed,
)

Description = dict[str, Any]
"""A JSON object."""

_COMMUNITIES = {0xFFFFFF01: "no-export", NO_ADVERTISE: "no-advertise", 0xFFFFFF03: "no-export-subconfed"}
_REFRESH_SUBTYPES = {0: "request", 1: "begin", 2: "end"}


def describe_message(type: MessageType, body: bytes, negotiated: Negotiated) -> Description:
    """Never raises. A refused UPDATE has `refusals`; any other unreadable message has `error`."""
    description: Description = {"type": _plain(MessageType(type))}
    if type == MessageType.UPDATE:
        description |= _update(body, negotiated)
    elif type == MessageType.OPEN:
        try:
            description |= _plain(decode_open(body))
        except ValueError as error:
            description["error"] = str(error)
    elif type == MessageType.NOTIFICATION:
        description["notification"] = describe_notification(body)
    elif type == MessageType.ROUTE_REFRESH:
        if refresh := decode_route_refresh(body):
            family, subtype = refresh
            description |= {"family": str(family), "subtype": _REFRESH_SUBTYPES.get(subtype, subtype)}
        else:
            description["error"] = "malformed, or for an unsupported family"
    elif body:
        description["error"] = f"a KEEPALIVE has no body, this has {len(body)} octets"
    return description


def _update(body: bytes, negotiated: Negotiated) -> Description:
    reading = UpdateDecoder(negotiated).read(body)
    refused = any(fault.action >= Action.TREAT_AS_WITHDRAW for fault in reading.refusals)
    update = UpdateDecoder(negotiated).decode(body)
    unaddressed = {
        advertisement.family: why._replace(family=advertisement.family)
        for advertisement, _ in update.announced
        if advertisement.family.safi is Safi.SR_POLICY and (why := why_unaddressed(advertisement.attributes))
    }
    return _sent(
        withdrawn=[_routes(withdrawal, nlri) for withdrawal, nlri in reading.withdrawn],
        announced=[
            _announcement(advertisement, nlri, refused or advertisement.family in unaddressed)
            for advertisement, nlri in reading.announced
        ],
        end_of_rib=_plain(reading.end_of_rib),
        refusals=[
            _plain(refusal)
            for refusal in (*update.refusals, *unaddressed.values(), *_link_state_faults(update))
        ],
    )


def _link_state_faults(update: Update) -> Iterator[Refusal]:
    for advertisement, nlri in update.announced:
        if advertisement.family is Family.LINK_STATE:
            for each in cast(Sequence[bytes], nlri):
                read = read_report if is_report(each) else read_link_state
                if refusal := read(each, advertisement.attributes.link_state)[1]:
                    yield refusal


def _routes(route: Advertisement | Withdrawal, nlri: Sequence[Nlri]) -> Description:
    return _sent(
        family=str(route.family),
        path_id=route.path_id or None,
        rd=route.rd and format_rd(route.rd),
        nlri=[_nlri(route, item) for item in nlri],
    )


def _nlri(route: Advertisement | Withdrawal, nlri: Nlri) -> Any:
    if isinstance(nlri, PolicyNlri):
        return _plain(nlri)
    if route.family is Family.LINK_STATE:
        return _link_state(nlri, route.attributes.link_state if isinstance(route, Advertisement) else None)
    return str(unpack_prefix(route.family.afi, nlri))


def _link_state(nlri: bytes, attribute: bytes | None) -> Description:
    """The NLRI with what its attribute says of it. Without the attribute, a SID is only named."""
    described: Description = {"type": link_state_type(nlri), "value": nlri[4:].hex()}
    if is_report(nlri) and (report := read_report(nlri, attribute)[0]):
        state = _plain(report)
        described["report"] = state.pop("key") | state
    with suppress(Malformed):
        if descriptors := decode_nlri(nlri):
            described["protocol"] = PROTOCOL_NAMES.get(descriptors.protocol, descriptors.protocol)
            if isinstance(descriptors.value, EndSid):
                described["sid"] = str(descriptors.value.sid)
            for item in read_link_state(nlri, attribute)[0] or (descriptors.node,):
                name = "link" if isinstance(item, Link) else "node" if isinstance(item, Node) else "prefix"
                if name == "prefix":
                    described.setdefault("prefixes", []).append(_plain(item))
                else:
                    described["peer" if name in described else name] = _plain(item)
    return described


def _announcement(advertisement: Advertisement, nlri: Sequence[Nlri], refused: bool) -> Description:
    return _routes(advertisement, nlri) | _sent(
        treated_as_withdrawn=refused,
        next_hop=None if advertisement.next_hop is UNREADABLE_NEXT_HOP else str(advertisement.next_hop),
        labels=list(advertisement.labels),
        service_sid=_plain(advertisement.service_sid),
        ineligible=advertisement.ineligible and advertisement.ineligible.detail,
        attributes=_attributes(advertisement.attributes),
    )


def _attributes(attributes: PathAttributes) -> Description:
    communities = [_COMMUNITIES.get(item, f"{item >> 16}:{item & 0xFFFF}") for item in attributes.communities]
    described: Description = _plain(attributes)
    return described | _sent(
        origin=ORIGIN_NAMES[attributes.origin],
        communities=communities,
        link_state=(attributes.link_state or b"").hex(),
    )


def _sent(**fields: Any) -> Description:
    return {
        name.replace("_", "-"): value
        for name, value in fields.items()
        if value is not None
        and value is not False
        and value not in ([], "")
        and (value != {} or name != "msd")
    }


def _plain(value: Any) -> Any:
    if isinstance(value, SegmentType):
        return value.name
    if isinstance(value, Flag):
        return flag_names(value)
    if isinstance(value, Enum):
        return value.value if isinstance(value, str) else value.name.lower().replace("_", "-")
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, bytes):
        return escaped(value)
    if isinstance(value, frozenset):
        return sorted(map(_plain, value))
    if isinstance(value, RouteTarget | LabelRange) or not isinstance(value, tuple):
        return str(value)
    if not hasattr(value, "_asdict"):
        return [_plain(item) for item in value]
    fields = {name: _plain(item) for name, item in value._asdict().items()}
    if isinstance(value, SrPolicyTlv | SegmentList):
        fields |= {"details": None, **shown_details(value, _plain)}
    if isinstance(value, SidStructure | ServiceSid | EndSid):
        fields["behavior"] = behavior_name(value.behavior)
    if isinstance(value, Link | FlexAttributes | FlexAlgorithm):
        masks = ("affinity", "exclude_any", "include_any", "include_all")
        fields |= {name: affinity_bits(fields[name]) for name in masks if name in fields}
    # These two values leave the choice to the headend.
    if isinstance(value, Segment) and (value.traffic_class, value.ttl) == (0, 255):
        del fields["traffic_class"], fields["ttl"]
    return _sent(**fields)

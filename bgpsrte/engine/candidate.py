"""A candidate path as its source defines it (RFC 9256 2.2 to 2.7), before any validation."""

from enum import IntEnum
from ipaddress import IPv6Address
from typing import NamedTuple

from bgpsrte.engine.events import Session
from bgpsrte.engine.intent import Intent
from bgpsrte.wire.sr_policy import Enlp, Plane, PolicyNlri, SegmentList, Sid
from bgpsrte.wire.text import escaped
from bgpsrte.wire.update import AsPathSegmentType, PathAttributes

DEFAULT_PREFERENCE = 100
DEFAULT_PRIORITY = 128


class ProtocolOrigin(IntEnum):
    BGP = 20
    LOCAL = 30


_BGP = ProtocolOrigin.BGP
"""Python 3.11 is slow to find a member in its enumeration."""


class CandidateKey(NamedTuple):
    origin: ProtocolOrigin
    originator_asn: int
    originator_address: int
    """128 bits; an IPv4 address fills the lowest 32."""
    discriminator: int

    def __str__(self) -> str:
        if self == ON_DEMAND_KEY:
            return "on-demand"
        address = IPv6Address(self.originator_address)
        shown = ".".join(map(str, address.packed[12:])) if self.originator_address < 2**32 else address
        return (
            f"{self.origin.name.lower()} originator {self.originator_asn}:{shown} "
            f"discriminator {self.discriminator}"
        )


ON_DEMAND_KEY = CandidateKey(ProtocolOrigin.LOCAL, 0, 0, 2**32 - 1)
"""An on-demand path comes from configuration, so it is local. No configured path may take this key."""


class BindingRequest(NamedTuple):
    """The binding SIDs that a path or a policy asks for."""

    sids: tuple[Sid, ...] = ()
    specified_only: bool = False
    dynamic: Plane | None = None
    """Asks for a dynamic one of this plane, when `sids` is empty."""
    locator: str | None = None


NO_BINDING = BindingRequest()


class Constituent(NamedTuple):
    color: int
    weight: int = 1


class CandidatePath(NamedTuple):
    """Explicit, with segment lists; dynamic, with an intent; or composite, with constituents."""

    key: CandidateKey
    preference: int = DEFAULT_PREFERENCE
    segment_lists: tuple[SegmentList, ...] = ()
    binding: BindingRequest = NO_BINDING
    drop_upon_invalid: bool = False
    enlp: Enlp | None = None
    priority: int | None = None
    name: str | None = None
    policy_name: str | None = None
    list_names: tuple[str, ...] = ()
    """For a configured path, the name of each segment list."""
    intent: Intent | None = None
    constituents: tuple[Constituent, ...] = ()
    enabled: bool = True


def from_bgp(nlri: PolicyNlri, attributes: PathAttributes, session: Session) -> CandidatePath:
    """RFC 9830 2.1."""
    tlv = attributes.sr_policy
    assert tlv is not None
    address = attributes.route_origin or attributes.originator_id or session.peer_id
    asn = session.local_as
    if attributes.as_path and (last := attributes.as_path[-1]).numbers:
        # A set has no order, so its lowest number stands for it.
        asn = min(last.numbers) if last.type == AsPathSegmentType.SET else last.numbers[-1]
    bindings = ((tlv.binding_sid,) if tlv.binding_sid else ()) + tlv.srv6_binding_sids
    binding, drop = NO_BINDING, False
    if bindings:
        sids = tuple(dict.fromkeys(b.sid for b in bindings if b.sid is not None))
        binding = BindingRequest(sids, any(b.specified_only for b in bindings))
        drop = any(b.drop_upon_invalid for b in bindings)
    return CandidatePath(
        CandidateKey(_BGP, asn, int(address), nlri.distinguisher),
        DEFAULT_PREFERENCE if tlv.preference is None else tlv.preference,
        tlv.segment_lists,
        binding,
        drop,
        tlv.enlp,
        tlv.priority,
        escaped(tlv.candidate_path_name) if tlv.candidate_path_name else None,
        escaped(tlv.policy_name) if tlv.policy_name else None,
    )

"""One candidate path or route, and the UPDATEs that it becomes on a given session."""

from dataclasses import dataclass, field
from ipaddress import IPv6Address

from bgpsrte.engine.reasons import Reason, ReasonCode
from bgpsrte.speaker.link import Outbound
from bgpsrte.wire.attributes import attribute_bounds
from bgpsrte.wire.encoder import encode_announcement, encode_withdrawal
from bgpsrte.wire.family import Afi, Family, IPAddress, Safi, unpack_prefix
from bgpsrte.wire.message import HEADER_LENGTH, MAX_LENGTH
from bgpsrte.wire.rd import format_rd
from bgpsrte.wire.update import (
    DEFAULT_LOCAL_PREF,
    Advertisement,
    AsPathSegment,
    AsPathSegmentType,
    Negotiated,
    Nlri,
    PathAttributes,
    Withdrawal,
)

Key = tuple[Family, bytes | None, Nlri]

_PATH_ID = 1
_ORIGIN_SIZE = 4
# The session on which a message is longest: add-path, and an AS number that needs AS4_PATH too.
_COSTLIEST = Negotiated(add_path=frozenset(Family), four_octet_as=False, external=True)
_LONGEST_AS = 2**32 - 2


@dataclass(frozen=True, slots=True)
class Announcement:
    family: Family
    nlri: Nlri
    attributes: PathAttributes
    next_hop: IPAddress | None
    """None for each session's local address."""
    entry: object = field(default=None, compare=False)
    """As the file spelled it, which is the form that is stored."""
    rd: bytes | None = None
    label: int | None = None
    peers: frozenset[IPAddress] | None = None
    """Those that are told of it. None for all."""

    def __str__(self) -> str:
        if not isinstance(self.nlri, bytes):
            return str(self.nlri)
        prefix = str(unpack_prefix(self.family.afi, self.nlri))
        return f"{prefix} rd {format_rd(self.rd)}" if self.rd else prefix

    @property
    def key(self) -> Key:
        return self.family, self.rd, self.nlri

    @property
    def is_policy(self) -> bool:
        return self.family.safi is Safi.SR_POLICY

    def check_sendable(self) -> None:
        """Raises ValueError if some session could not carry it."""
        length = HEADER_LENGTH + len(self.encode(_COSTLIEST, _LONGEST_AS, self.next_hop or IPv6Address(1)))
        if length > MAX_LENGTH:
            raise ValueError(f"its UPDATE takes {length} octets, at most {MAX_LENGTH} fit")

    def barrier(self, to: Outbound) -> Reason | None:
        """Why this session cannot carry it."""
        if self.peers is not None and to.session.peer not in self.peers:
            return Reason(ReasonCode.OTHER_PEERS, "it is meant for other peers")
        return to.session.why_cannot_carry(self.family, self.next_hop)

    def update(self, to: Outbound) -> bytes:
        return self.encode(to.negotiated, to.session.local_as, self._next_hop(to))

    def withdrawal(self, to: Outbound) -> bytes:
        withdrawal = Withdrawal(self.family, self._path_id(to.negotiated), self.rd)
        return encode_withdrawal(withdrawal, [self.nlri], to.negotiated)

    def _next_hop(self, to: Outbound) -> IPAddress:
        address = self.next_hop or to.local_address
        if self.family.afi is Afi.IPV6 and address.version == 4 and not self.is_policy:
            return IPv6Address(f"::ffff:{address}")  # RFC 4798 2, RFC 4659 3.2.1.2
        return address

    def _path_id(self, negotiated: Negotiated) -> int:
        return _PATH_ID if self.family in negotiated.add_path else 0

    def encode(self, negotiated: Negotiated, local_as: int, next_hop: IPAddress) -> bytes:
        attributes = self.attributes
        if negotiated.external:  # RFC 4271 5.1.2 and 5.1.5
            as_path = (AsPathSegment(AsPathSegmentType.SEQUENCE, (local_as,)),)
            attributes = attributes._replace(as_path=as_path, local_pref=None)
        elif attributes.local_pref is None:
            attributes = attributes._replace(local_pref=DEFAULT_LOCAL_PREF)
        labels = () if self.label is None else (self.label,)
        advertisement = Advertisement(
            self.family, attributes, next_hop, self._path_id(negotiated), self.rd, labels
        )
        body = encode_announcement(advertisement, [self.nlri], negotiated)
        is_named = attributes.sr_policy and attributes.sr_policy.candidate_path_name is not None
        return _with_origin_last(body) if is_named else body


def _with_origin_last(body: bytes) -> bytes:
    """GoBGP 3.10 reads three octets past a candidate path name, and dies if the message ends there.

    Receivers must take attributes in any order (RFC 4271 5). ORIGIN follows MP_REACH_NLRI.
    """
    _, origin = attribute_bounds(body, 4)
    return body[:origin] + body[origin + _ORIGIN_SIZE :] + body[origin : origin + _ORIGIN_SIZE]

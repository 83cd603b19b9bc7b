"""What every kind of capture is reduced to: feeds of BGP messages from one speaker to another.

Where OPENs are missing, each field is read both ways: with and without path identifiers, with long and short
AS numbers. The majority of those that fit only one way decides, so that one malformed UPDATE does no harm.
"""

from collections import Counter
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from enum import IntEnum
from ipaddress import IPv4Address
from typing import NamedTuple

from bgpsrte.capture.source import Moment, Report
from bgpsrte.engine.events import Session, session_from_opens, why_closed
from bgpsrte.engine.reasons import Reason
from bgpsrte.wire.attributes import AttributeCode, attribute_bounds
from bgpsrte.wire.decoder import split_update
from bgpsrte.wire.family import FAMILY_OF, Afi, Family, IPAddress, Safi
from bgpsrte.wire.message import HEADER_LENGTH, MARKER, MessageType, describe_notification
from bgpsrte.wire.open import Open, decode_open, negotiate
from bgpsrte.wire.reader import Malformed
from bgpsrte.wire.update import AsPathSegmentType, Negotiated


class UpdateParts(NamedTuple):
    """An UPDATE split without knowing what its session negotiated."""

    nlri: list[tuple[Family | None, bytes]]
    """Each run of NLRI, announced or withdrawn. None stands for a family that is unknown or unreadable."""
    attributes: bytes = b""

    def attributes_in_order(self) -> Iterator[tuple[int, bytes, bytes]]:
        """Each one's code, all its octets, and its value."""
        at = 0
        while at + 1 < len(self.attributes):
            start, stop = attribute_bounds(self.attributes, at)
            yield self.attributes[at + 1], self.attributes[at:stop], self.attributes[start:stop]
            at = stop

    def attribute(self, wanted: AttributeCode) -> bytes | None:
        return next((value for code, _, value in self.attributes_in_order() if code == wanted), None)


def update_parts(body: bytes) -> UpdateParts:
    try:
        sections, attributes = split_update(body)
    except Malformed:
        return UpdateParts([(None, body)])
    nlri = [(FAMILY_OF.get(each.afi_safi), each.nlri) for each in sections if each.nlri or each.problem]
    return UpdateParts(nlri, attributes)


# Enough to outnumber a few malformed messages; more would only cost time.
_MOST_SAMPLES = 64
_PATH_ID_LENGTH = 4
_SEGMENT_TYPES = frozenset(AsPathSegmentType)
_FOUR_OCTET_AS, _EXTERNAL = "four-octet AS", "external"


class CapabilityInference:
    """Infers from UPDATEs what missing OPENs would have told."""

    def __init__(self) -> None:
        self._samples: Counter[Hashable] = Counter()
        self._balance: Counter[Hashable] = Counter()
        self._as_path = b""

    def observe(self, update: UpdateParts) -> bool:
        """Says whether the UPDATE added anything."""
        added = False
        for family, nlri in update.nlri:
            if family and nlri and self._samples[family] < _MOST_SAMPLES:
                fits = _nlri_fit(family, nlri, _PATH_ID_LENGTH) - _nlri_fit(family, nlri, 0)
                added = self._count(family, fits)
        if min(self._samples[_FOUR_OCTET_AS], self._samples[_EXTERNAL]) >= _MOST_SAMPLES:
            return added
        path = update.attribute(AttributeCode.AS_PATH)
        if path and self._samples[_FOUR_OCTET_AS] < _MOST_SAMPLES:
            self._as_path = path
            added = self._count(_FOUR_OCTET_AS, _path_fits(path, 4) - _path_fits(path, 2))
        if path is not None and self._samples[_EXTERNAL] < _MOST_SAMPLES:
            # RFC 4271 5.1.2, 5.1.5: an external peer adds its AS to the path and sends no LOCAL_PREF.
            external = path and update.attribute(AttributeCode.LOCAL_PREF) is None
            added = self._count(_EXTERNAL, 1 if external else -1)
        return added

    def majority(self, question: Hashable, presumed: bool) -> bool:
        """The question is `_FOUR_OCTET_AS`, `_EXTERNAL`, or a family, for whether it has path identifiers."""
        return self._balance[question] > 0 if self._balance[question] else presumed

    def first_as(self, four_octet: bool) -> int:
        return int.from_bytes(self._as_path[2 : 6 if four_octet else 4])

    def _count(self, question: Hashable, sign: int) -> bool:
        self._samples[question] += 1
        self._balance[question] += sign
        return True


def _path_fits(path: bytes, width: int) -> bool:
    at = 0
    while at + 2 <= len(path) and path[at] in _SEGMENT_TYPES and path[at + 1]:
        at += 2 + width * path[at + 1]
    return at == len(path)


def _nlri_fit(family: Family, nlri: bytes, id_length: int) -> bool:
    address = 32 if family.afi is Afi.IPV4 else 128
    shortest, longest = {
        Safi.LABELED: (24, 255),
        Safi.VPN: (88, 255),
        Safi.SR_POLICY: (64 + address, 64 + address),
    }.get(family.safi, (0, address))
    at = defaults = 0
    while at + id_length < len(nlri):
        at += id_length
        if family.safi is Safi.LINK_STATE:
            if not any(nlri[at : at + 2]):
                return False
            at += 4 + int.from_bytes(nlri[at + 2 : at + 4])
        elif shortest <= nlri[at] <= longest:
            defaults += not nlri[at]
            at += 1 + (nlri[at] + 7) // 8
        else:
            return False
    # The leading zeros of a path identifier read as one default route after another.
    return at == len(nlri) and (id_length > 0 or defaults < 2)


UNKNOWN_ID = IPv4Address(0)


@dataclass(eq=False)
class BgpSpeaker:
    """As much as a capture has shown of one end of a session."""

    address: IPAddress
    port: int | None = None
    asn: int | None = None
    router_id: IPv4Address | None = None
    open: Open | None = None
    name: str = ""
    """The sysName of a BMP router."""
    vrf_names: dict[str, str] = field(default_factory=dict)
    """By instance."""

    def __str__(self) -> str:
        if self.port is None:
            return str(self.address)
        return f"[{self.address}]:{self.port}" if self.address.version == 6 else f"{self.address}:{self.port}"

    def read_open(self, body: bytes, frame: int, report: Report) -> None:
        try:
            self.open = decode_open(body)
        except Malformed as error:
            report(frame, f"the OPEN of {self} is malformed ({error})")
        else:
            self.asn, self.router_id = self.open.asn, self.open.router_id


class RibView(IntEnum):
    """Where the messages were taken. Those closest to what the receiver got come first."""

    SESSION = 0
    PRE_POLICY = 1
    POST_POLICY = 2
    TABLE_DUMP = 3
    LOC_RIB = 4
    POST_POLICY_OUT = 5
    PRE_POLICY_OUT = 6

    def __str__(self) -> str:
        return self.name.lower().replace("_", "-")


@dataclass(eq=False)
class Feed:
    """One direction of one session, in one view. A new session is a new feed."""

    sender: BgpSpeaker
    receiver: BgpSpeaker
    router: BgpSpeaker
    """The receiver as a whole: in BMP and MRT, sessions with different local addresses are one router's."""
    view: RibView = RibView.SESSION
    instance: str = ""
    """The distinguisher of a BMP peer outside the global table, or the name of a dumped table."""
    _four_octet_as: bool | None = None
    _add_path: frozenset[Family] = frozenset()
    _families: frozenset[Family] = frozenset()
    _inference: CapabilityInference = field(default_factory=CapabilityInference)
    _negotiated: tuple[Open | None, Open | None, Negotiated] | None = None

    @property
    def has_opens(self) -> bool:
        return bool(self.sender.open and self.receiver.open)

    @property
    def _is_as_negotiated(self) -> bool:
        """The UPDATEs are the session's own bytes, and its OPENs say how to read them."""
        return self.view is RibView.SESSION and self._four_octet_as is None and self.has_opens

    def update(
        self, when: Moment, body: bytes, *, four_octet_as: bool | None = None, add_path: bool = False
    ) -> "FeedMessage":
        """The keywords are what a BMP or MRT header says. Not every writer sets them right."""
        parts = update_parts(body)
        families = {family for family, _ in parts.nlri if family}
        if not families <= (self._add_path if add_path else self._families):
            self._families |= families
            self._add_path |= families if add_path else set()
            self._negotiated = None
        if four_octet_as is not None:
            self._four_octet_as = four_octet_as
        if not self._is_as_negotiated and self._inference.observe(parts):
            self._negotiated = None
        return FeedMessage(when, self, MessageType.UPDATE, body, parts)

    @property
    def negotiated(self) -> Negotiated:
        """By all that has been read so far."""
        local, remote = self.receiver.open, self.sender.open
        if not self._negotiated or self._negotiated[0] is not local or self._negotiated[1] is not remote:
            self._negotiated = local, remote, self._negotiate(local, remote)
        return self._negotiated[2]

    def _negotiate(self, local: Open | None, remote: Open | None) -> Negotiated:
        if self.view is RibView.TABLE_DUMP:
            return Negotiated(self._families, self._families, bool(self._four_octet_as), monitored=True)
        if local and remote and self.view is not RibView.LOC_RIB:
            presumed = negotiate(local, remote)
            if self._is_as_negotiated:
                return presumed
        elif (only := local or remote) and self.view is not RibView.LOC_RIB:
            presumed = negotiate(only, only)._replace(add_path=frozenset())
        else:
            presumed = Negotiated()
        monitored = self.view is not RibView.SESSION
        four_octet_as = presumed.four_octet_as if self._four_octet_as is None else self._four_octet_as
        inference, add_path = self._inference, presumed.add_path | self._add_path
        return Negotiated(
            # FRR reports labelled routes as unicast, whatever the session negotiated.
            presumed.families | self._families if monitored else presumed.families,
            frozenset(family for family in Family if inference.majority(family, family in add_path)),
            inference.majority(_FOUR_OCTET_AS, four_octet_as),
            # Import policy gives external routes a LOCAL_PREF, which the decoder must not discard.
            self._is_external() and self.view is not RibView.POST_POLICY,
            presumed.multiple_labels,
            monitored=monitored,
        )

    def _is_external(self) -> bool:
        numbers = self.sender.asn, self.receiver.asn
        return self._inference.majority(_EXTERNAL, False) if None in numbers else numbers[0] != numbers[1]

    def session(self, peer: IPAddress, local_id: IPv4Address) -> Session:
        sender, receiver, negotiated = self.sender, self.receiver, self.negotiated
        if sender.open and receiver.open:
            session = session_from_opens(peer, receiver.open, sender.open)
            return session._replace(local_id=local_id, negotiated=negotiated, local_address=receiver.address)
        if self._is_external():
            peer_as = sender.asn or self._inference.first_as(negotiated.four_octet_as)
            local_as = receiver.asn or 0
        else:
            peer_as = local_as = sender.asn or receiver.asn or 0
        peer_id = sender.router_id or (peer if isinstance(peer, IPv4Address) else UNKNOWN_ID)
        return Session(peer, peer_as, peer_id, local_as, local_id, negotiated, local_address=receiver.address)

    def assumptions(self) -> str | None:
        """What was inferred for want of OPENs. MRT files and a Loc-RIB leave nothing to infer."""
        if (
            self.has_opens
            or self.view in (RibView.LOC_RIB, RibView.TABLE_DUMP)
            or (self.view is RibView.SESSION and self.sender.port is None)
        ):
            return None
        negotiated = self.negotiated
        missing = "only one OPEN was" if self.sender.open or self.receiver.open else "no OPEN was"
        add_path = ", ".join(str(family) for family in Family if family in negotiated.add_path)
        return (
            f"{self.sender} > {self.receiver}: {missing} captured; assuming "
            f"{'eBGP' if self._is_external() else 'iBGP'}, "
            f"{'four' if negotiated.four_octet_as else 'two'}-octet AS numbers and "
            f"{f'add-path for {add_path}' if add_path else 'no add-path'}"
        )


class FeedMessage(NamedTuple):
    when: Moment
    feed: Feed
    type: int
    body: bytes
    parts: UpdateParts | None = None
    """Of an UPDATE."""


class Established(NamedTuple):
    """BMP or MRT says that the session is up."""

    when: Moment
    feed: Feed


class Closed(NamedTuple):
    """The session of a feed has ended."""

    when: Moment
    feed: Feed
    text: str
    notification: bytes | None = None

    @property
    def reason(self) -> Reason:
        return why_closed(self.text, notified=self.notification is not None)


FeedRecord = FeedMessage | Established | Closed


class Peering:
    """Both directions of one session. A side, 0 or 1, is the index of the speaker that sends."""

    def __init__(self, first: BgpSpeaker, second: BgpSpeaker, report: Report) -> None:
        self.feeds = Feed(first, second, second), Feed(second, first, first)
        self.closed = False
        self._report = report

    def read(self, side: int, when: Moment, kind: int, body: bytes) -> Iterator[FeedRecord]:
        feed = self.feeds[side]
        if kind == MessageType.UPDATE:
            yield feed.update(when, body)
            return
        if kind == MessageType.OPEN:
            feed.sender.read_open(body, when.frame, self._report)
        yield FeedMessage(when, feed, kind, body)
        if kind == MessageType.NOTIFICATION:
            yield from self.close(when, notified_by(feed.sender, body), body)

    def close(self, when: Moment, text: str, notification: bytes | None = None) -> Iterator[FeedRecord]:
        if not self.closed:
            self.closed = True
            for feed in self.feeds:
                yield Closed(when, feed, text, notification)


def notified_by(sender: BgpSpeaker, body: bytes) -> str:
    return f"NOTIFICATION from {sender.address}: {describe_notification(body)}"


def unframe(octets: bytes) -> tuple[int, bytes, bytes]:
    """The type and body of the BGP message that a BMP or MRT record wraps, and what follows it."""
    length = int.from_bytes(octets[16:18])
    if not octets.startswith(MARKER) or not HEADER_LENGTH <= length <= len(octets):
        raise Malformed("it holds no whole BGP message")
    return octets[18], octets[HEADER_LENGTH:length], octets[length:]

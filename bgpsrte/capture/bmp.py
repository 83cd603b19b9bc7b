"""The BGP sessions that one router reports over BMP (RFC 7854, 8671, 9069 and draft-ietf-grow-bmp-tlv)."""

import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv6Address

from bgpsrte.capture.feed import (
    BgpSpeaker,
    Closed,
    Established,
    Feed,
    FeedMessage,
    FeedRecord,
    RibView,
    notified_by,
    unframe,
)
from bgpsrte.capture.source import Moment, Report
from bgpsrte.capture.splitter import BMP_HEADER_LENGTH
from bgpsrte.wire.family import IPAddress
from bgpsrte.wire.message import HEADER_LENGTH, MARKER, MessageType
from bgpsrte.wire.rd import format_rd
from bgpsrte.wire.reader import Malformed, Reader, flag_bits
from bgpsrte.wire.text import escaped

_ROUTE_MONITORING, _PEER_DOWN, _PEER_UP, _INITIATION = 0, 2, 3, 4
_VERSIONS = (3, 4)
_SYSTEM_NAME, _VRF_NAME = 2, 3
_ADD_PATH_CAPABILITY = 69
_PEER_HEADER = struct.Struct("!BB8s16sI4s8x")
_LOC_RIB_PEER = 3
_VIEWS = (RibView.PRE_POLICY, RibView.POST_POLICY), (RibView.PRE_POLICY_OUT, RibView.POST_POLICY_OUT)
_NOTIFICATION_SENT, _NOTIFICATION_RECEIVED = 1, 3
_DOWN_REASONS = {2: "closed by the router", 4: "closed by the peer", 5: "no longer monitored"}


@dataclass
class _MonitoredPeer:
    """One monitored session, with a feed for each view of it."""

    local: BgpSpeaker
    remote: BgpSpeaker
    router: BgpSpeaker
    instance: str
    opens: bytes = b""
    _feeds: dict[RibView, Feed] = field(default_factory=dict)

    def feed(self, view: RibView) -> Feed:
        if view not in self._feeds:
            if view > RibView.LOC_RIB:
                self._feeds[view] = Feed(self.local, self.remote, self.remote, view)
            else:
                self._feeds[view] = Feed(self.remote, self.local, self.router, view, self.instance)
        return self._feeds[view]

    def close(self, when: Moment, text: str, notification: bytes | None = None) -> Iterator[FeedRecord]:
        for feed in self._feeds.values():
            yield Closed(when, feed, text, notification)


class BmpFeed:
    """Reads the BMP messages of one router."""

    def __init__(self, router: BgpSpeaker, report: Report) -> None:
        self._router = BgpSpeaker(router.address)
        self._report = report
        self._peers: dict[tuple[int, bytes, IPAddress], _MonitoredPeer] = {}
        self._refused_versions: set[int] = set()

    def read(self, when: Moment, message: bytes) -> Iterator[FeedRecord]:
        version, kind, body = message[0], message[BMP_HEADER_LENGTH - 1], message[BMP_HEADER_LENGTH:]
        if version not in _VERSIONS:
            if version not in self._refused_versions:
                self._refused_versions.add(version)
                self._report(
                    when.frame, f"BMP version {version} from {self._router} is not supported and is skipped"
                )
        elif kind == _INITIATION:
            self._router.name = _information(body, _SYSTEM_NAME) or self._router.name
        elif kind in (_ROUTE_MONITORING, _PEER_DOWN, _PEER_UP):
            try:
                yield from self._read(when, kind, body, has_tlvs=version > 3)
            except Malformed as error:
                self._report(when.frame, f"a BMP message from {self._router} is skipped: {error}")

    def close(self, when: Moment, text: str) -> Iterator[FeedRecord]:
        while self._peers:
            yield from self._peers.popitem()[1].close(when, text)

    def _read(self, when: Moment, kind: int, body: bytes, has_tlvs: bool) -> Iterator[FeedRecord]:
        if len(body) <= _PEER_HEADER.size:
            raise Malformed("it ends within its per-peer header")
        peer_type, flags, distinguisher, packed, asn, router_id = _PEER_HEADER.unpack_from(body)
        # RFC 9069 4.2: the flags of a Loc-RIB mean something else.
        ipv6, post_policy, two_octet_as, sent, *_ = flag_bits(0 if peer_type == _LOC_RIB_PEER else flags)
        view = RibView.LOC_RIB if peer_type == _LOC_RIB_PEER else _VIEWS[sent][post_policy]
        key = peer_type, distinguisher, _address(packed, ipv6)
        rest = body[_PEER_HEADER.size :]
        peer = self._peers.get(key)
        if kind == _PEER_DOWN:
            if peer:
                del self._peers[key]
                yield from self._peer_down(when, peer, view, rest)
            return
        # Routers repeat Peer Up for each view, and for each family of a Loc-RIB.
        if peer and kind == _PEER_UP and view is not RibView.LOC_RIB and peer.opens != _opens(rest):
            yield from peer.close(when, "BMP reports a new session")
            peer = None
        if not peer:
            remote = BgpSpeaker(key[2], None, asn, IPv4Address(router_id) if any(router_id) else None)
            local = BgpSpeaker(self._router.address, None, asn if view is RibView.LOC_RIB else None)
            instance = format_rd(distinguisher) if peer_type and any(distinguisher) else ""
            peer = self._peers[key] = _MonitoredPeer(local, remote, self._router, instance)
            if view is RibView.LOC_RIB and not instance:
                self._router.router_id = remote.router_id or self._router.router_id
        if kind == _PEER_UP:
            yield from self._peer_up(when, peer, view, ipv6, rest)
            return
        add_path = False
        if has_tlvs and not rest.startswith(MARKER):
            rest, add_path = _from_tlvs(rest, sent)
        message_type, update, _ = unframe(rest)
        if message_type == MessageType.UPDATE:
            yield peer.feed(view).update(when, update, four_octet_as=not two_octet_as, add_path=add_path)

    def _peer_up(
        self, when: Moment, peer: _MonitoredPeer, view: RibView, ipv6: bool, body: bytes
    ) -> Iterator[FeedRecord]:
        _, sent, rest = unframe(body[20:])
        _, received, information = unframe(rest)
        peer.opens = _opens(body)
        if any(body[:16]):
            peer.local.address = _address(body[:16], ipv6)
        peer.local.read_open(sent, when.frame, self._report)
        peer.remote.read_open(received, when.frame, self._report)
        feed = peer.feed(view)
        if name := _information(information, _VRF_NAME):
            self._router.vrf_names[feed.instance] = name
        if not feed.instance:
            self._router.router_id = self._router.router_id or peer.local.router_id
        yield _for_display(when, peer.local, peer.remote, view, MessageType.OPEN, sent)
        yield _for_display(when, peer.remote, peer.local, view, MessageType.OPEN, received)
        yield Established(when, feed)

    def _peer_down(
        self, when: Moment, peer: _MonitoredPeer, view: RibView, body: bytes
    ) -> Iterator[FeedRecord]:
        reason, notification = _DOWN_REASONS.get(body[0], "closed"), None
        if body[0] in (_NOTIFICATION_SENT, _NOTIFICATION_RECEIVED):
            ends = (peer.local, peer.remote) if body[0] == _NOTIFICATION_SENT else (peer.remote, peer.local)
            # In version 4, TLVs may follow it.
            notification = body[1 + HEADER_LENGTH : 1 + int.from_bytes(body[17:19])]
            reason = notified_by(ends[0], notification)
            yield _for_display(when, *ends, view, MessageType.NOTIFICATION, notification)
        yield from peer.close(when, f"BMP Peer Down: {reason}", notification)


def _opens(peer_up: bytes) -> bytes:
    """The ports and both OPENs, without the TLVs after them, which may differ from view to view."""
    information = unframe(unframe(peer_up[20:])[2])[2]
    return peer_up[16 : len(peer_up) - len(information)]


def _information(tlvs: bytes, wanted: int) -> str:
    """The text of the first TLV of that type. A name is not worth refusing its message for."""
    reader = Reader(tlvs)
    with suppress(Malformed):
        while reader:
            code, value = reader.number(2, "a TLV"), reader.block(2, "a TLV")
            if code == wanted:
                return escaped(value)
    return ""


def _from_tlvs(tlvs: bytes, sent: bool) -> tuple[bytes, bool]:
    """The BGP message of a version 4 Route Monitoring, and whether a capability says that it has path IDs.

    Each revision of the draft numbers the TLVs anew, so these two are known by their values.
    """
    reader = Reader(tlvs)
    message, add_path = b"", False
    while reader:
        header = reader.take(6, "a version 4 TLV header")
        value = reader.take(int.from_bytes(header[2:4]), "a version 4 TLV")
        if value.startswith(MARKER):
            message = message or value
        elif len(value) % 4 == 2 and value[0] == _ADD_PATH_CAPABILITY and value[1] == len(value) - 2:
            add_path |= any(mode & (2 if sent else 1) for mode in value[5::4])
    return message, add_path


def _for_display(
    when: Moment, sender: BgpSpeaker, receiver: BgpSpeaker, view: RibView, kind: int, body: bytes
) -> FeedMessage:
    """A message for display, on a feed of its own because it belongs to every view."""
    return FeedMessage(when, Feed(sender, receiver, receiver, view), kind, body)


def _address(packed: bytes, ipv6: bool) -> IPAddress:
    return IPv6Address(packed) if ipv6 else IPv4Address(packed[12:])

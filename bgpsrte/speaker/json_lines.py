"""Plain ExaBGP's JSON lines, turned into events.

Plain ExaBGP does not list its neighbours or replay anything to a restarted process, so we ask for
its summary, and reset each established session whose OPEN we did not see. Asking again now and
then reveals missing subscriptions, which are otherwise only silence.
"""

import asyncio
import json
import logging
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from ipaddress import IPv4Address, ip_address
from typing import Any

from bgpsrte.engine.events import (
    Event,
    FsmState,
    Neighbor,
    Neighbors,
    Session,
    SessionDown,
    SessionUp,
    StateChanged,
    refresh_marker,
    session_from_opens,
    why_closed,
)
from bgpsrte.errors import Failure
from bgpsrte.speaker.link import ADMINISTRATIVE_RESET, SpeakerLink, StandardStreams, add_updates
from bgpsrte.wire.family import Afi, Family, IPAddress, Safi
from bgpsrte.wire.message import MessageType, describe_notification
from bgpsrte.wire.open import Open, decode_open
from bgpsrte.wire.reader import Malformed
from bgpsrte.wire.text import printable

log = logging.getLogger(__name__)

_NEEDED = (
    "encoder json; and, in the neighbor: api { processes [ NAME ]; neighbor-changes; negotiated; "
    "receive { packets; open; update; notification; refresh; } send { packets; open; } }"
)
_AFIS = {Afi.IPV4: "ipv4", Afi.IPV6: "ipv6", Afi.LINK_STATE: "bgp-ls"}
_SAFIS = {
    Safi.UNICAST: "unicast",
    Safi.LABELED: "nlri-mpls",
    Safi.VPN: "mpls-vpn",
    Safi.SR_POLICY: "sr-policy",
    Safi.LINK_STATE: "bgp-ls",
}
_NAMES = {family: f"{_AFIS[family.afi]} {_SAFIS[family.safi]}" for family in Family}
_SUMMARY = re.compile(r"([0-9a-f.:]+) +(\d+|n/a) .* ([a-z]+) +\d+ +(\d+)")
_SUMMARY_SECONDS = 5
_CEASE, _RESET = ADMINISTRATIVE_RESET


@dataclass
class _JsonPeer:
    local: Open | None = None
    remote: Open | None = None
    session: Session | None = None
    notification: str | None = None
    state: FsmState = FsmState.IDLE
    being_reset: bool = False
    sent_updates: bool = False


class JsonLink(SpeakerLink):
    can_send = False

    def __init__(self, streams: StandardStreams) -> None:
        super().__init__(streams)
        self._unread = b""
        self._neighbors: dict[IPAddress, Neighbor] = {}
        self._peers: dict[IPAddress, _JsonPeer] = {}
        self._relearned: set[IPAddress] = set()
        self._logged: set[str] = set()

    def ready(self, *, stop_keeps_forwarding: bool = False) -> None:
        self._streams.write(b"show neighbor summary\n")
        asyncio.get_running_loop().call_later(_SUMMARY_SECONDS, self.ready)

    def feed(self, data: bytes) -> list[Event]:
        events: list[Event] = []
        *lines, self._unread = (self._unread + data).split(b"\n")
        for line in lines:
            text = line.decode(errors="replace").strip()
            try:
                if text.startswith("{"):
                    self._take(json.loads(text), events)
                else:
                    self._take_text(text, events)
            except (ValueError, LookupError, TypeError, AttributeError, RecursionError, Malformed) as error:
                self._log_once(f"ignoring a line from ExaBGP that cannot be read ({type(error).__name__})")
        return events

    def _batch_handled(self) -> None:
        """Plain ExaBGP answers refresh requests and sends End-of-RIB without waiting for us."""

    def _reset(self, peer: IPAddress, notification: bytes) -> None:
        self._peers.setdefault(peer, _JsonPeer()).being_reset = True
        subcode = notification[1] if notification[0] == _CEASE else _RESET
        self._streams.write(f"neighbor {peer} teardown {subcode}\n".encode())

    def _request_refresh(self, peer: IPAddress) -> bool:
        session = self._peers.get(peer, _JsonPeer()).session
        if not (session and session.route_refresh):
            return False
        for family in session.negotiated.families:
            self._streams.write(f"neighbor {peer} announce route-refresh {_NAMES[family]}\n".encode())
        return True

    def send(self, peer: IPAddress, bodies: Iterable[bytes]) -> None:
        raise Failure("sending UPDATEs needs ExaBGP to be started by: bgpsrte run")

    def _take_text(self, text: str, events: list[Event]) -> None:
        if text.startswith("neighbor "):
            self._log_once(f"ExaBGP is sending text; the plugin's process needs: {_NEEDED}")
        elif row := _SUMMARY.fullmatch(text):
            peer = ip_address(row[1])
            if peer not in self._neighbors:
                self._add_neighbor(
                    Neighbor(peer, int(row[2]) if row[2].isdigit() else None, None, None), events
                )
            if row[3] == "established":
                self._compare(peer, updates_received=int(row[4]))
            elif self._peers.setdefault(peer, _JsonPeer()).state != row[3]:
                self._peers[peer].state = state = FsmState(row[3])
                events.append(StateChanged(peer, state))

    def _compare(self, peer: IPAddress, updates_received: int) -> None:
        known = self._peers.get(peer, _JsonPeer())
        if not known.session:
            if known.being_reset or not known.remote:
                self._relearn(peer)
        elif updates_received and not (known.sent_updates or known.being_reset):
            self._log_missing_subscriptions(peer)

    def _take(self, line: dict[str, Any], events: list[Event]) -> None:
        if line.get("notification") == "shutdown":
            self.orderly = True
        if not (about := line.get("neighbor")):
            return
        peer = ip_address(about["address"]["peer"])
        router_id = IPv4Address(about["router-id"]) if "router-id" in about else None
        self._add_neighbor(Neighbor(peer, about["asn"]["peer"], about["asn"]["local"], router_id), events)
        known = self._peers.setdefault(peer, _JsonPeer())
        if "category" in (packet := about.get("message", {})):
            self._packet(peer, packet["category"], about["direction"], packet["body"], events)
        elif "header" in line:  # With `consolidate`.
            self._packet(peer, int(line["header"][-2:], 16), about["direction"], line.get("body", ""), events)
        elif line["type"] == "negotiated":
            known.local = known.local or _implied_open(self._neighbors[peer], about["negotiated"])
        elif line["type"] == "state" and about["state"] == "up":
            self._up(peer, about["address"].get("local", ""), known, events)
        elif line["type"] == "state":
            del self._peers[peer]
            reason = printable(about.get("reason", "")) or "closed"
            if known.session and "shutting down" not in reason:
                notified = bool(known.notification) or reason.startswith("notification")
                events.append(SessionDown(peer, why_closed(known.notification or reason, notified=notified)))

    def _packet(self, peer: IPAddress, kind: int, direction: str, spelled: str, events: list[Event]) -> None:
        known, body = self._peers[peer], bytes.fromhex(spelled.removeprefix("0x"))
        if kind == MessageType.OPEN:
            if direction == "send":
                known.local = decode_open(body)
            else:
                known.remote = decode_open(body)
        elif direction == "send":
            return
        elif kind == MessageType.NOTIFICATION:
            known.notification = f"received NOTIFICATION: {describe_notification(body)}"
        elif known.being_reset or kind == MessageType.KEEPALIVE:
            return
        elif not known.session:
            self._relearn(peer)
        elif kind == MessageType.UPDATE:
            known.sent_updates = True
            add_updates(events, peer, [body])
        elif kind == MessageType.ROUTE_REFRESH and (marker := refresh_marker(peer, body)):
            events.append(marker)

    def _up(self, peer: IPAddress, local: str, known: _JsonPeer, events: list[Event]) -> None:
        if known.local and known.remote:
            known.session = session_from_opens(peer, known.local, known.remote)
            with suppress(ValueError):  # The session is of use without its local address.
                known.session = known.session._replace(local_address=ip_address(local))
            events.append(SessionUp(known.session))
        else:
            self._relearn(peer)

    def _relearn(self, peer: IPAddress) -> None:
        """Once for each peer: if a whole new session does not show its OPENs either, none will."""
        if peer not in self._relearned:
            self._relearned.add(peer)
            self._reset(peer, bytes(ADMINISTRATIVE_RESET))
        else:
            self._log_missing_subscriptions(peer)

    def _log_missing_subscriptions(self, peer: IPAddress) -> None:
        self._log_once(
            f"peer {peer}: its routes are ignored, as subscriptions are missing; needed: {_NEEDED}"
        )

    def _add_neighbor(self, neighbor: Neighbor, events: list[Event]) -> None:
        if self._neighbors.get(neighbor.peer) != neighbor:
            self._neighbors[neighbor.peer] = neighbor
            events.append(Neighbors(tuple(self._neighbors.values())))

    def _log_once(self, message: str) -> None:
        if message not in self._logged:
            self._logged.add(message)
            log.error("%s", message)


def _implied_open(neighbor: Neighbor, negotiated: dict[str, Any]) -> Open:
    """Our OPEN as far as the outcome shows it, which is without graceful restart."""

    def families(names: list[str]) -> frozenset[Family]:
        return frozenset(family for family, name in _NAMES.items() if name in names)

    return Open(
        asn=neighbor.local_as or 0,
        router_id=neighbor.local_id or IPv4Address(0),
        families=families(negotiated["families"]) or frozenset({Family.IPV4_UNICAST}),
        four_octet_as=negotiated["asn4"],
        add_path_receive=families(negotiated["add_path"]["receive"]),
        route_refresh=negotiated["refresh"] != "absent",
        enhanced_refresh=negotiated["refresh"] == "enhanced",
    )

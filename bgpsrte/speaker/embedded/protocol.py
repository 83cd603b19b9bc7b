"""One BGP connection. ExaBGP runs the session; what the plugin needs is relayed to it from here.

Overload: while the plugin's pipe is full the socket is not read, so TCP slows the peer. The peer's
keepalives are then stuck behind its UPDATEs, so the hold timer stands still. Ours are still sent.

End-of-RIB and the end of an enhanced route refresh tell the peer to drop what we did not repeat,
so they wait until both ExaBGP and the plugin have announced everything.
"""

import time
from collections.abc import Iterator
from contextlib import suppress
from itertools import count
from struct import Struct
from typing import Any

from exabgp.bgp.message import _NOP, Notify
from exabgp.bgp.message.open.capability import REFRESH
from exabgp.bgp.message.refresh import RouteRefresh
from exabgp.reactor.protocol import _UPDATE, Protocol

from bgpsrte.speaker.embedded.extension import overriding
from bgpsrte.speaker.embedded.plugin import Plugin
from bgpsrte.speaker.embedded.stream import Stream
from bgpsrte.speaker.records import Command, Record
from bgpsrte.wire.message import HEADER_LENGTH, MessageType, describe_notification, frame

_REFRESH = Struct("!HBB")
_MOST_UNSENT = 256 * 2**20
_OUT_OF_RESOURCES = bytes([6, 8])
_NEW_SESSION = b""

_serials = count(1)


@overriding("read_message", "new_notification", "new_update", "new_eors")
class RelayingProtocol(Protocol):  # type: ignore[misc]
    def __init__(self, peer: Any) -> None:
        super().__init__(peer)
        self.serial = next(_serials)
        self.stream: Stream | None = None
        """Present once the session is established."""
        self.notification: str | None = None
        self._received_open = b""
        self._reset: bytes | None = None
        self._exabgp_is_sending = False
        self._owes_end_of_rib = False
        # Rounds of announcing, keyed by the ROUTE-REFRESH request that began them, or _NEW_SESSION.
        self._rounds: set[bytes] = set()
        self._sent_by_plugin: set[bytes] = set()
        self._asked_again: set[bytes] = set()

    @property
    def _plugin(self) -> Plugin:
        plugin: Plugin = self.peer.reactor.processes.plugin
        return plugin

    def introduce(self, resumed: bool) -> None:
        """Tells the plugin of the session: a new one, or one that outlived its predecessor."""
        assert self.stream
        facts = {
            "peer": self.neighbor["peer-address"].top(),
            "local": self.stream.local_address,
            "sent": self.negotiated.sent_open.message()[HEADER_LENGTH:].hex(),
            "received": self._received_open.hex(),
            "ipv6-next-hops": [(afi, safi) for afi, safi, _ in self.negotiated.nexthop],
            "resumed": resumed,
        }
        self._plugin.tell(Record.UP, self.serial, facts)
        for request in self._rounds - {_NEW_SESSION}:
            self._plugin.write(Record.REFRESH, self.serial, request)

    def obey(self, command: Command, octets: bytes) -> None:
        assert self.stream
        if command is Command.RESET:
            self._reset = octets
        elif command is Command.SENT:
            self._sent_by_plugin |= {octets} & self._rounds
        elif self.stream.unsent > _MOST_UNSENT:
            self._reset = _OUT_OF_RESOURCES
        else:
            self.stream.send(octets)

    def read_message(self) -> Iterator[Any]:
        if not self.peer.established():
            return self._read_opening()
        if self.stream is None:
            self.stream = Stream(self.connection, self.negotiated.msg_size)
            self._rounds.add(_NEW_SESSION)
            self.introduce(resumed=False)
        return iter([self._turn(self.stream)])

    def new_notification(self, notification: Any) -> Any:
        body = notification.message()[HEADER_LENGTH:]
        self.notification = f"sent NOTIFICATION: {describe_notification(body)}"
        return super().new_notification(notification)

    def new_update(self, include_withdraw: bool) -> Iterator[Any]:
        self._exabgp_is_sending = True
        yield from super().new_update(include_withdraw)
        self._exabgp_is_sending = False

    def new_eors(self, *family: Any) -> Any:
        if family or _NEW_SESSION not in self._rounds:
            return super().new_eors(*family)
        self._owes_end_of_rib = True
        return ()

    def _read_opening(self) -> Iterator[Any]:
        read = type(self.connection).reader

        def watched() -> Iterator[Any]:
            for message in read(self.connection):
                _, kind, _, body, _ = message
                self._note(kind, body)
                yield message

        self.connection.reader = watched
        yield from super().read_message()

    def _note(self, kind: int, body: bytes) -> None:
        if kind == MessageType.OPEN and not self._received_open:
            self._received_open = body
        elif kind == MessageType.NOTIFICATION:
            self.notification = f"received NOTIFICATION: {describe_notification(body)}"

    def _turn(self, stream: Stream) -> Any:
        """The message for ExaBGP to act on. An empty UPDATE tells it only that the peer is alive."""
        if self._reset:
            raise Notify(self._reset[0], self._reset[1], self._reset[2:])
        stream.flush()
        if self._sent_by_plugin:
            self._finish_rounds(stream)
        if not self._plugin.accepting:
            self.peer.recv_timer.last_read = int(time.time())
            return _NOP
        if not (message := stream.next_message()):
            return _NOP
        kind, body = message
        if kind == MessageType.UPDATE:
            return self._relay_updates(stream, body)
        if kind == MessageType.ROUTE_REFRESH and len(body) == _REFRESH.size:
            self._relay_refresh(stream, body)
            return _UPDATE
        return next(super().read_message())

    def _relay_updates(self, stream: Stream, first: bytes) -> Any:
        self.neighbor = self.peer.neighbor  # A reload replaces it, subscriptions included.
        if self.neighbor.api["receive-update"] or self.neighbor["adj-rib-in"]:
            self._plugin.write(Record.UPDATES, self.serial, frame(MessageType.UPDATE, first))
            # What ExaBGP cannot parse, SR Policy above all, is the plugin's to judge.
            with suppress(Notify):
                if (parsed := next(super().read_message())) is not _NOP:
                    return parsed
            return _UPDATE
        updates, number = stream.take_updates()
        self.peer.stats["receive-update"] += number
        self._plugin.write(Record.UPDATES, self.serial, updates)
        return _UPDATE

    def _relay_refresh(self, stream: Stream, body: bytes) -> None:
        # Read for other processes' sake. RFC 7313 5 ignores unknown subtypes; ExaBGP would reset.
        with suppress(Notify):
            next(super().read_message())
        afi, subtype, safi = _REFRESH.unpack(body)
        if (afi, safi) not in self.negotiated.families:
            return
        if subtype == RouteRefresh.request:
            self._begin_round(stream, body)
        elif subtype <= RouteRefresh.end and self.negotiated.refresh == REFRESH.ENHANCED:
            self._plugin.write(Record.REFRESH, self.serial, body)

    def _begin_round(self, stream: Stream, request: bytes) -> None:
        if request in self._rounds:
            self._asked_again.add(request)
            return
        self._rounds.add(request)
        self._mark(stream, request, RouteRefresh.start)
        asked = RouteRefresh.unpack_message(request)
        self.peer.resend(False, (asked.afi, asked.safi))
        self._plugin.write(Record.REFRESH, self.serial, request)

    def _finish_rounds(self, stream: Stream) -> None:
        if self._exabgp_is_sending or self.peer.neighbor.rib.outgoing.pending():
            return
        finished, self._sent_by_plugin = self._sent_by_plugin, set()
        self._rounds -= finished
        if _NEW_SESSION in finished and self._owes_end_of_rib:
            list(self.new_eors())
        for request in finished - {_NEW_SESSION}:
            self._mark(stream, request, RouteRefresh.end)
            if request in self._asked_again:
                self._asked_again.remove(request)
                self._begin_round(stream, request)

    def _mark(self, stream: Stream, request: bytes, subtype: int) -> None:
        if self.negotiated.refresh == REFRESH.ENHANCED:
            afi, _, safi = _REFRESH.unpack(request)
            stream.send(RouteRefresh(afi, safi, subtype).message())

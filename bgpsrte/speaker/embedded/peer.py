"""A neighbour and its connections: when to connect, which of two connections stays, and what is reported.

It is an ExaBGP `Peer` so that ExaBGP's API commands work on it. That class's own state machine is not run:
it holds one connection at a time, so it cannot keep a session while it tries the peer's new connection.
"""

import logging
import random
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from exabgp.bgp.fsm import FSM
from exabgp.environment import getenv
from exabgp.reactor.api.processes import ProcessError
from exabgp.reactor.peer import Peer

from bgpsrte.engine.events import (
    FsmState,
    SessionDown,
    SessionErrorCause,
    SessionFailed,
    StateChanged,
    why_closed,
)
from bgpsrte.speaker.embedded import transport
from bgpsrte.speaker.embedded.connection import BgpConnection
from bgpsrte.speaker.embedded.neighbor import NeighborConfig
from bgpsrte.speaker.embedded.plugin import PluginProcess
from bgpsrte.speaker.embedded.session import EstablishedSession
from bgpsrte.speaker.embedded.transport import Accepted, MessageStream, SessionError, closed, notify
from bgpsrte.speaker.link import shutdown_communication
from bgpsrte.speaker.records import Command, Record

log = logging.getLogger(__name__)

_FIRST_RETRY_SECONDS = 0.1
_STABLE_SECONDS = 30
"""A session that ends sooner does not shorten the next wait (RFC 4271 8.1.1, DampPeerOscillations)."""
_EXABGP_STATES = {
    FsmState.IDLE: FSM.IDLE,
    FsmState.ACTIVE: FSM.ACTIVE,
    FsmState.CONNECT: FSM.CONNECT,
    FsmState.OPEN_SENT: FSM.OPENSENT,
    FsmState.OPEN_CONFIRM: FSM.OPENCONFIRM,
    FsmState.ESTABLISHED: FSM.ESTABLISHED,
}
"""In order of progress."""
_COLLISION = bytes([6, 7])
_TCP_FAILURES = (SessionErrorCause.CONNECT_FAILED, SessionErrorCause.TIMED_OUT)
_NOTIFIED = (SessionErrorCause.NOTIFICATION_SENT, SessionErrorCause.NOTIFICATION_RECEIVED)


class HeadendPeer(Peer):  # type: ignore[misc]
    def __init__(
        self, config: NeighborConfig, reactor: Any, plugin: PluginProcess, closing: list[MessageStream]
    ) -> None:
        """Streams that have a NOTIFICATION to deliver are added to `closing`."""
        super().__init__(config.exabgp, reactor)
        self.config = config
        self.enabled = True
        self.connections: list[BgpConnection] = []
        self._plugin = plugin
        self._closing = closing
        self._state = FsmState.IDLE
        self._last_error: tuple[float, SessionFailed] | None = None
        self._established_at: float | None = None
        """When the present session, or the last, came up."""
        self._attempts = 0
        self._retry_at = 0.0
        self._retry_seconds = _FIRST_RETRY_SECONDS

    @property
    def session(self) -> EstablishedSession | None:
        return next((each.session for each in self.connections if each.session), None)

    @property
    def finished(self) -> bool:
        """It will have no further connection: it belongs to a range, or `exabgp_tcp_attempts` are used up."""
        return not self.connections and (
            self.config.from_range or 0 < getenv().tcp.attempts <= self._attempts
        )

    def turn(self) -> None:
        if self.config.is_range:
            return
        if (
            self.enabled
            and not (self.connections or self.config.passive)
            and time.monotonic() >= self._retry_at
        ):
            self._open(None)
        for connection in list(self.connections):
            if connection in self.connections:
                with self._ending_on_error(connection):
                    connection.turn()
        self._report_state()

    def accept(self, incoming: Accepted) -> None:
        least = self.config.tcp.min_ttl
        if incoming.ttl is not None and incoming.ttl < least:  # RFC 5082
            incoming.tcp.close()
            detail = f"it connected with TTL {incoming.ttl}, and incoming-ttl is {least}"
            self._failed(None, SessionError(SessionErrorCause.TTL_TOO_LOW, detail))
            return
        for other in list(self.connections):
            if not other.session and (other.inbound or other.state is FsmState.CONNECT):
                self._close_connection(other, notify(6, 7))
        self._open(incoming.tcp)

    def obey(self, command: Command, octets: bytes) -> None:
        for connection in list(self.connections):
            if connection.session:
                with self._ending_on_error(connection):
                    connection.session.obey(command, octets)

    def tell_new_plugin(self) -> None:
        if self.config.is_range:
            return
        if self._last_error:
            when, event = self._last_error
            self._plugin.tell(Record.EVENT, event._replace(age=time.monotonic() - when))
        if self.session:
            self.session.tell_plugin(resumed=True)
        elif self._state is not FsmState.IDLE:
            self._plugin.tell(Record.EVENT, StateChanged(self.config.address, self._state))

    def change_config(self, config: NeighborConfig) -> None:
        """A change of routes, subscriptions or the description leaves the session up."""
        before = self.config
        if config.session_options != before.session_options:
            same_peer = config.name == before.name
            self.end(notify(6, 6, why="the neighbor's configuration changed"), graceful=same_peer)
            self._retry_at, self._retry_seconds = 0, _FIRST_RETRY_SECONDS
        config.take_over(before)
        self.config, self.neighbor = config, config.exabgp
        for connection in self.connections:
            connection.protocol.neighbor = config.exabgp

    def set_enabled(self, enabled: bool) -> None:
        if enabled and not self.enabled:
            self._retry_at, self._retry_seconds = 0, _FIRST_RETRY_SECONDS
        self.enabled = enabled
        if not enabled:  # With a NOTIFICATION, so that graceful restart keeps no route.
            self.end(notify(6, 2, shutdown_communication("shut by the operator")), graceful=False)
        self._report_state()

    def end(self, error: SessionError, *, graceful: bool) -> None:
        """Closes all connections. With `graceful`, a session with graceful restart gets no NOTIFICATION."""
        for connection in list(self.connections):
            if not connection.session:
                self._close_connection(connection, error)
            elif graceful and connection.session.outbound.session.graceful_restart:
                self._failed(connection, closed("closed for a graceful restart"))
            else:
                self._failed(connection, error)

    def teardown(self, code: int, restart: bool = True) -> None:
        """ExaBGP's `teardown` command."""
        self.end(notify(6, code % 256), graceful=True)

    def resend(self, enhanced: bool, family: object = None) -> None:
        """ExaBGP's `flush adj-rib out`. Its refresh markers would have the peer drop the plugin's routes."""
        if self.session:
            for afi, safi in self.proto.negotiated.families:
                self.session.announce_again(afi, safi)

    def _open(self, accepted: socket.socket | None) -> None:
        restarted = self._established_at is None  # RFC 4724 4.2: only a first session can follow our restart.
        with self._ending_on_error(None):
            self.connections.append(
                BgpConnection(
                    self, self.config, self._plugin, self._on_state, restarted=restarted, accepted=accepted
                )
            )
            self._report_state()

    @contextmanager
    def _ending_on_error(self, connection: BgpConnection | None) -> Iterator[None]:
        try:
            yield
        except SessionError as error:
            self._failed(connection, error)
        except ProcessError:
            raise
        except Exception as error:  # One neighbour's trouble inside ExaBGP must not end the other sessions.
            log.exception("peer %s: internal error", self.config.address)
            self._failed(connection, closed(f"internal error: {error!r}"))

    def _on_state(self, connection: BgpConnection, state: FsmState) -> None:
        processes = self.reactor.processes
        others = [each for each in self.connections if each is not connection]
        if state is FsmState.OPEN_SENT:
            self._attempts += 1
            processes.connected(self.neighbor)
        elif state is FsmState.OPEN_CONFIRM:
            for other in others:
                self._resolve_collision(connection, other)
        else:
            for other in others:
                if other.session:
                    self._failed(other, closed("the peer restarted and opened a new connection"))
                else:
                    self._close_connection(other, notify(6, 7))
            self.proto, self._established_at = connection.protocol, time.monotonic()
            self.stats.update(up=self.stats["up"] + 1, complete=time.time())
        self._report_state()
        if state is FsmState.ESTABLISHED:
            processes.up(self.neighbor)

    def _resolve_collision(self, new: BgpConnection, other: BgpConnection) -> None:
        """`new` has just brought an OPEN (RFC 4271 6.8)."""
        if other.session:
            # RFC 4724 4.2 lets it replace the session. That waits for its KEEPALIVE, which a peer that
            # has not restarted, and merely connected at the same time as we did, never sends.
            restart = other.session.outbound.session.graceful_restart
            if not (restart and restart.families):
                other.send_keepalive()  # A peer that rebooted answers with a TCP reset, and can then get in.
                raise notify(6, 7, why="a session is already established")
        elif other.state is FsmState.OPEN_CONFIRM:
            local, remote = new.local_open, new.remote_open
            peer_wins = (remote.router_id, remote.asn) > (local.router_id, local.asn)  # RFC 6286 2.3
            if new.inbound != peer_wins:
                raise notify(6, 7)
            self._close_connection(other, notify(6, 7))

    def _failed(self, connection: BgpConnection | None, error: SessionError) -> None:
        session = connection.session if connection else None
        if connection:
            self._close_connection(connection, error)
        if session:
            down = SessionDown(self.config.address, why_closed(str(error), notified=error.cause in _NOTIFIED))
            self._plugin.tell(Record.DOWN, down, session.serial)
        lost_collision = error.notification[:2] == _COLLISION and self.connections and not session
        if not lost_collision:
            event = SessionFailed(self.config.address, error.cause, str(error), was_established=bool(session))
            self._last_error = time.monotonic(), event
            self._plugin.tell(Record.EVENT, event)
        if connection or error.cause in _TCP_FAILURES:
            self._schedule_retry(error, was_established=bool(session))
        self._report_state()

    def _close_connection(self, connection: BgpConnection, error: SessionError) -> None:
        self.connections.remove(connection)
        sending = error.cause is SessionErrorCause.NOTIFICATION_SENT
        if stream := connection.close(error.notification if sending else b""):
            self._closing.append(stream)
        if connection.session or (connection.state is not FsmState.CONNECT and not self.connections):
            self.reactor.processes.down(self.neighbor, str(error))
        if connection.session:
            self.proto = None
            counters = {name: 0 for name in self.stats if name.startswith(("send-", "receive-"))}
            self.stats.update(counters, down=self.stats["down"] + 1, complete=0, reset=time.time())
            self.config.reset_routes()

    def _schedule_retry(self, error: SessionError, was_established: bool) -> None:
        now = time.monotonic()
        if was_established and now - (self._established_at or now) > _STABLE_SECONDS:
            self._retry_seconds = _FIRST_RETRY_SECONDS
        # A timed-out attempt has done its waiting. Jitter (RFC 4271 10) parts speakers that keep colliding.
        waited = error.cause is SessionErrorCause.TIMED_OUT
        self._retry_at = now if waited else now + self._retry_seconds * random.uniform(0.75, 1)
        self._retry_seconds = min(self._retry_seconds * 1.3, transport.CONNECT_RETRY_SECONDS)

    def _report_state(self) -> None:
        if self.connections:
            state = max((each.state for each in self.connections), key=list(_EXABGP_STATES).index)
        elif not self.enabled:
            state = FsmState.IDLE
        elif self.config.passive or (self._last_error and self._last_error[1].cause in _TCP_FAILURES):
            state = FsmState.ACTIVE
        else:
            state = FsmState.IDLE
        if state is not self._state:
            self._state = state
            self.fsm.change(_EXABGP_STATES[state])
            if state is not FsmState.ESTABLISHED:
                self._plugin.tell(Record.EVENT, StateChanged(self.config.address, state))

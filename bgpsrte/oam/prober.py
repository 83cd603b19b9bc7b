"""The prober: a process of its own, so that nothing the engine does can delay a probe.

A list fails by the count of probes that were sent and did not return, never by the time alone. So if this
process stalls, it sends nothing and blames nobody. It ends when its standard input, a socket, is closed.
"""

import contextlib
import gc
import os
import pickle
import random
import select
import signal
import socket
import time
from collections import deque
from collections.abc import Iterable, Iterator
from heapq import heappop, heappush
from itertools import chain, count
from typing import NamedTuple

from bgpsrte.engine.probing import Measurement, ProbePath, ProbeReport, ProbeSession
from bgpsrte.engine.reasons import Reason, ReasonCode
from bgpsrte.oam import stamp
from bgpsrte.oam.sockets import Carrier, Interfaces, ProbeSockets

WINDOW = 100
"""How many probes a measurement covers."""
ECHO_SECONDS = 1.0
_FIRST_SECONDS = 1.0
"""A new session has this much longer, since routers on the way may have to find their neighbours."""
_REPORT_SECONDS = 1.0
_TICK_SECONDS = 0.001
_SECRET_OCTETS = stamp.TOKEN_OCTETS - 2
"""The rest of a token says which way out and which encapsulation it took."""


class Request(NamedTuple):
    interfaces: Interfaces | None
    """None if they are as before."""
    sessions: dict[int, ProbeSession | None]
    echoes: dict[int, ProbePath]
    """Single probes, for ping and trace."""


class Response(NamedTuple):
    report: ProbeReport
    echoes: dict[int, float | None]
    """Seconds; None for a probe that did not return."""


def framed(message: Request | Response) -> bytes:
    body = pickle.dumps(message)
    return len(body).to_bytes(4) + body


def unframed(buffer: bytearray) -> Iterator[bytes]:
    """Takes the whole messages out."""
    while len(buffer) >= (end := 4 + int.from_bytes(buffer[:4])):
        yield bytes(buffer[4:end])
        del buffer[:end]


class _TestSession:
    """The probes of one list."""

    def __init__(self, number: int, wanted: ProbeSession, now: float) -> None:
        self.number, self.wanted = number, wanted
        self.ways: list[list[Carrier]] = []
        self.chosen: dict[int, int] = {}
        """For each way out, the encapsulation that last returned."""
        self.alive: bool | None = None
        self.due = self.report_due = now
        self.judge_from = now + _FIRST_SECONDS
        self.timer = 0
        self.outstanding: deque[tuple[float, bytes]] = deque()
        self.silence = self.streak = self.sent = self.lost = 0
        """Probes since one returned; returns since it last fell silent; and the totals."""
        self.late = False
        self.error: str | None = None
        self.outcomes: deque[bool] = deque(maxlen=WINDOW)
        self.delays: deque[float] = deque(maxlen=WINDOW)
        self.jitter = 0.0

    @property
    def interval(self) -> float:
        return self.wanted.timing.interval / 1000

    @property
    def detection_time(self) -> float:
        return self.interval * self.wanted.timing.multiplier

    def next_carriers(self) -> Iterable[tuple[int, int]]:
        """The ways out and encapsulations of the next probe. It tries all before the list is given up."""
        ways, turn = self.ways, self.sent
        if self.alive is False:
            pairs = (
                {self.chosen.get(way, 0), turn % len(each)} if each else () for way, each in enumerate(ways)
            )
            return [(way, form) for way, forms in enumerate(pairs) for form in forms]
        is_last_chance = self.silence + 1 >= max(self.wanted.timing.multiplier, 2)
        if (way := turn % len(ways)) in self.chosen and not is_last_chance:
            return [(way, self.chosen[way])]
        tried = range(len(ways)) if is_last_chance else [way]
        return [(way, form) for way in tried for form in range(len(ways[way]))]

    def grace(self) -> float:
        """How long the last probe is waited for."""
        if not self.delays or self.wanted.timing.multiplier == 1:
            return self.interval
        return min(self.interval, max(self.interval / 4, 2 * self.delays[-1]))

    def note_return(self, delay: float) -> None:
        if self.delays:
            self.jitter += (abs(delay - self.delays[-1]) - self.jitter) / 16  # RFC 3550 6.4.1
        self.delays.append(delay)
        self.outcomes.append(True)
        self.silence, self.streak, self.late, self.error = 0, self.streak + 1, False, None

    def note_loss(self) -> None:
        self.outcomes.append(False)
        self.lost += 1

    def failure(self) -> Reason:
        interval, multiplier = self.wanted.timing
        if self.late:
            text = f"probes take more than {interval * multiplier} ms to return"
        elif self.error or not any(self.ways):
            text = f"probes cannot be sent: {self.error or 'the gateway does not answer'}"
        else:
            text = f"{multiplier} probe{'s in a row' * (multiplier > 1)} did not return, at {interval} ms"
        return Reason(ReasonCode.PROBES_LOST, text)

    def measurement(self) -> Measurement:
        loss = self.outcomes.count(False) / len(self.outcomes) if self.outcomes else 0
        delays = self.delays
        times = (sum(delays) / len(delays), min(delays), max(delays), self.jitter) if delays else ()
        return Measurement(self.sent, self.lost, loss, *(round(each * 1e6) for each in times))


class Prober:
    def __init__(self, channel: socket.socket) -> None:
        self._channel = channel
        self._sockets = ProbeSockets()
        self._interfaces = Interfaces()
        self._sessions: dict[int, _TestSession] = {}
        self._timers: list[tuple[float, int, _TestSession, bool]] = []
        """With True, the time to judge a session; otherwise the time for its next probe."""
        self._timer_numbers = count(1)
        self._pending: dict[bytes, tuple[_TestSession | int, float]] = {}
        """By its secret, each probe that may still return: its session or echo, and when it was sent."""
        self._echoes: deque[tuple[float, bytes]] = deque()
        self._overflowed = 0.0
        self._response = Response(ProbeReport({}, {}), {})
        self._unread, self._unsent = bytearray(), bytearray()

    def run(self) -> None:
        self._channel.setblocking(False)
        self._unsent += framed(self._response)  # It tells that the sockets are open.
        while True:
            due = [each[0][0] for each in (self._timers, self._echoes) if each]
            wait = max(min(due) - time.monotonic(), 0) if due else None
            # With a probe due soon, what returns meanwhile can wait: it bears the kernel's timestamp.
            watched = [self._channel, *(() if wait is not None and wait < 0.005 else self._sockets.receivers)]
            writing = [self._channel] if self._unsent else []
            readable, _, _ = select.select(watched, writing, [], wait and max(wait, _TICK_SECONDS))
            if self._channel in readable and not self._read_requests():
                return
            now = time.monotonic()
            self._receive()
            self._run_timers(now)
            self._respond()

    def _read_requests(self) -> bool:
        if not (received := self._channel.recv(1 << 20)):
            return False
        self._unread += received
        for message in unframed(self._unread):
            self._take(pickle.loads(message))
        return True

    def _take(self, request: Request) -> None:
        if request.interfaces is not None:
            self._interfaces = request.interfaces
            for session in self._sessions.values():
                self._find_ways(session)
        for number, wanted in request.sessions.items():
            if wanted:
                self._start(number, wanted)
            elif ended := self._sessions.pop(number, None):
                for _, secret in ended.outstanding:
                    self._pending.pop(secret, None)
        for number, path in request.echoes.items():
            secret, now = os.urandom(_SECRET_OCTETS), time.monotonic()
            self._pending[secret] = number, now
            self._echoes.append((now + ECHO_SECONDS, secret))
            payload = stamp.payload(number, 0, time.time(), secret + bytes(2))
            for carrier in chain(*self._sockets.carriers(path, self._interfaces)):
                with contextlib.suppress(OSError):
                    carrier.socket.sendto(carrier.encapsulation.packet(payload), carrier.destination)

    def _start(self, number: int, wanted: ProbeSession) -> None:
        now = time.monotonic()
        session = self._sessions.setdefault(number, _TestSession(number, wanted, now))
        session.wanted, session.due, session.timer = wanted, now, next(self._timer_numbers)
        self._find_ways(session)
        heappush(self._timers, (now, session.timer, session, False))

    def _find_ways(self, session: _TestSession) -> None:
        if (ways := self._sockets.carriers(session.wanted.path, self._interfaces)) != session.ways:
            session.ways, session.chosen = ways, {}

    def _run_timers(self, now: float) -> None:
        timers = self._timers
        while timers and timers[0][0] <= now:
            _, timer, session, judges = heappop(timers)
            if self._sessions.get(session.number) is not session:
                continue
            if judges:
                self._judge(session, sent=-timer)
            elif timer == session.timer:
                self._probe(session, now)
        while self._echoes and self._echoes[0][0] <= now:
            if found := self._pending.pop(self._echoes.popleft()[1], None):
                assert isinstance(found[0], int)
                self._response.echoes[found[0]] = None

    def _probe(self, session: _TestSession, received_until: float) -> None:
        interval, outstanding = session.interval, session.outstanding
        # Twice the time in which a probe counts, to tell a slow list from a dead one.
        while outstanding and outstanding[0][0] < received_until - 2 * session.detection_time:
            if self._pending.pop(outstanding.popleft()[1], None):
                session.note_loss()
        if session.ways and self._send(session):
            session.sent += 1
            session.silence += 1
        now = time.monotonic()
        if session.silence >= session.wanted.timing.multiplier:
            session.streak = 0
            if session.alive is not False:
                heappush(self._timers, (now + session.grace(), -session.sent, session, True))
        # Sessions that start together drift apart, and a stall is not made up for by a burst.
        session.due += interval * (random.uniform(0.5, 1) if session.sent == 1 else 1)
        if session.due < now + interval / 2:
            session.due = now + interval
        heappush(self._timers, (session.due, session.timer, session, False))
        if now >= session.report_due:
            self._measure(session, now)

    def _send(self, session: _TestSession) -> bool:
        """False if this machine had no room for the probe, which says nothing of the list."""
        secret, now, wall_time = os.urandom(_SECRET_OCTETS), time.monotonic(), time.time()
        for way, form in session.next_carriers():
            carrier = session.ways[way][form]
            payload = stamp.payload(
                session.number, session.sent, wall_time, secret + bytes((way % 256, form))
            )
            try:
                carrier.socket.sendto(carrier.encapsulation.packet(payload), carrier.destination)
            except BlockingIOError:
                return False
            except OSError as error:
                session.error = error.strerror
        self._pending[secret] = session, now
        session.outstanding.append((now, secret))
        return True

    def _judge(self, session: _TestSession, sent: int) -> None:
        """`sent` counts the probes up to the one whose time is over."""
        self._receive()
        now = time.monotonic()
        if self._sockets.overflowed():
            self._overflowed = now
        unanswered = session.silence - (session.sent - sent)
        if session.alive is False or unanswered < session.wanted.timing.multiplier:
            return
        if (session.alive or now >= session.judge_from) and now > self._overflowed + session.detection_time:
            session.alive, session.streak = False, 0
            session.delays.clear()
            self._response.report.failures[session.number] = session.failure()
            self._measure(session, now)

    def _receive(self) -> None:
        for token, arrived in self._sockets.receive():
            # A probe counts once. Nobody can know its secret before it is sent.
            if (found := self._pending.pop(token[:_SECRET_OCTETS], None)) is None:
                continue
            session, sent = found
            now = time.monotonic()
            delay = (arrived if sent <= arrived <= now else now) - sent  # The wall clock may have been set.
            if isinstance(session, int):
                self._response.echoes[session] = delay
            elif delay > session.detection_time:
                session.late = True
                session.note_loss()
            else:
                self._returned(session, delay, *token[_SECRET_OCTETS:])

    def _returned(self, session: _TestSession, delay: float, way: int, form: int) -> None:
        session.note_return(delay)
        if way < len(session.ways) and form < len(session.ways[way]):
            session.chosen[way] = form
        if session.alive is None or (
            not session.alive and session.streak >= session.wanted.timing.multiplier
        ):
            session.alive = True
            self._response.report.failures[session.number] = None
            self._measure(session, time.monotonic())

    def _measure(self, session: _TestSession, now: float) -> None:
        session.report_due = now + _REPORT_SECONDS
        self._response.report.measurements[session.number] = session.measurement()

    def _respond(self) -> None:
        """While the engine is not reading, newer news replaces older, so nothing piles up."""
        report, echoes = self._response
        if not self._unsent and (report.failures or echoes or report.measurements):
            self._unsent += framed(self._response)
            self._response = Response(ProbeReport({}, {}), {})
        if self._unsent:
            with contextlib.suppress(BlockingIOError):
                del self._unsent[: self._channel.send(self._unsent)]


def main() -> None:
    for number in signal.SIGINT, signal.SIGHUP:
        signal.signal(number, signal.SIG_IGN)  # A terminal sends them to the whole process group.
    with contextlib.suppress(PermissionError):
        os.nice(-10)
    gc.disable()  # Nothing here has a cycle.
    with contextlib.suppress(ConnectionError):
        Prober(socket.socket(fileno=0)).run()

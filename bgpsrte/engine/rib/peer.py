"""What is known of one BGP peer, and what is worth telling about it."""

from collections import Counter, deque
from collections.abc import Hashable
from enum import StrEnum
from typing import NamedTuple

from bgpsrte.engine.events import FsmState, Neighbor, Session, SessionErrorCause, SessionFailed
from bgpsrte.engine.reasons import Reason
from bgpsrte.engine.rib.path import Path
from bgpsrte.wire.decoder import UpdateDecoder
from bgpsrte.wire.family import Family, IPAddress
from bgpsrte.wire.routes import RouteReader
from bgpsrte.wire.text import printable
from bgpsrte.wire.update import Cause, Refusal

LATEST_REFUSALS = 10
_REPEAT_ERROR_SECONDS = 300


class LastError(NamedTuple):
    time: float
    cause: SessionErrorCause
    detail: str


class Peer:
    def __init__(self, address: IPAddress) -> None:
        self.address = address
        self.neighbor: Neighbor | None = None
        self.enabled = True
        self.session: Session | None = None
        """The current session, or the last."""
        self.decoder: UpdateDecoder | None = None
        """Present while the session is established."""
        self.reader: RouteReader | None = None
        self.since: float | None = None
        self.down_reason: Reason | None = None
        self.state = FsmState.IDLE
        self.last_error: LastError | None = None
        self.reported_errors: dict[SessionErrorCause, LastError] = {}
        """The latest error of each cause that made a notice since the session was last up."""
        self.updates = 0
        self.held: dict[Family, int] = dict.fromkeys(Family, 0)
        """How many NLRI are accepted, stale ones included."""
        self.held_stale: dict[Family, int] = dict.fromkeys(Family, 0)
        self.refused: Counter[Cause] = Counter()
        self.latest_refusals: deque[tuple[float, Refusal]] = deque(maxlen=LATEST_REFUSALS)
        self.disabled: set[Family] = set()
        self.complete: set[Family] = set()
        """Families whose End-of-RIB, or end of refresh, has come."""
        self.refreshing: set[Family] = set()
        self.paths: dict[Hashable, Path] = {}
        """Those that are not stale, by `Path.key`."""
        self.stale: dict[Family, set[Path]] = {}
        self.stale_until: dict[Family, float] = {}

    @property
    def established(self) -> bool:
        return self.decoder is not None

    @property
    def synchronised(self) -> bool:
        """It has sent all that it has."""
        if self.session is None or not self.established:
            return False
        return self.session.negotiated.families <= self.complete | self.disabled

    def record_error(self, event: SessionFailed, now: float) -> "list[PeerFailed]":
        """The notice to give, unless `PeerDown` has said it or it repeats a recent one."""
        error = self.last_error = LastError(now - event.age, event.cause, printable(event.detail))
        told = self.reported_errors.get(error.cause)
        repeated = told and told.detail == error.detail and now < told.time + _REPEAT_ERROR_SECONDS
        if repeated or event.was_established or event.age:
            return []
        self.reported_errors[error.cause] = error
        return [PeerFailed(self.address, self.state, error)]

    def every_path(self) -> list[Path]:
        return [*self.paths.values(), *(path for paths in self.stale.values() for path in paths)]


class PeerUp(NamedTuple):
    session: Session

    def __str__(self) -> str:
        families = ", ".join(sorted(map(str, self.session.negotiated.families))) or "no family of ours"
        return f"peer {self.session.peer} is up: AS {self.session.peer_as}, {families}"


class PeerDown(NamedTuple):
    peer: IPAddress
    reason: Reason
    restart_time: int | None

    def __str__(self) -> str:
        kept = "" if self.restart_time is None else f"; its paths stay for up to {self.restart_time} s"
        return f"peer {self.peer} is down: {self.reason}{kept}"


class PeerFailed(NamedTuple):
    peer: IPAddress
    state: FsmState
    error: LastError

    def __str__(self) -> str:
        what = "a second connection failed" if self.state is FsmState.ESTABLISHED else "no session"
        return f"peer {self.peer}: {what} (state {self.state}): {self.error.detail}"


class PurgeCause(StrEnum):
    """What ends stale paths (RFC 4724 4.2, RFC 7313 4)."""

    TIMER = "their timer ran out"
    FORWARDING_LOST = "the peer did not keep its forwarding state"
    SESSION_DOWN = "the session went down"
    REFRESH_ENDED = "the route refresh did not repeat them"
    END_OF_RIB = "End-of-RIB came without them"


class StaleRemoved(NamedTuple):
    peer: IPAddress
    family: Family
    paths: int
    reason: PurgeCause

    def __str__(self) -> str:
        return f"peer {self.peer}: {self.paths} stale {self.family} paths removed: {self.reason}"


class Refused(NamedTuple):
    peer: IPAddress
    refusal: Refusal

    def __str__(self) -> str:
        return f"peer {self.peer}: {self.refusal}"


PeerNotice = PeerUp | PeerDown | PeerFailed | StaleRemoved | Refused

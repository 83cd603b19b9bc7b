"""What the engine and the prober say to each other. Neither imports the other."""

from typing import NamedTuple

from bgpsrte.engine.forwarding import Member
from bgpsrte.engine.reasons import Reason
from bgpsrte.wire.family import IPAddress


class Timing(NamedTuple):
    interval: int = 1000
    """Milliseconds between two probes."""
    multiplier: int = 3
    """How many probes in a row may be lost."""


class ProbePath(NamedTuple):
    """Where the probes of one segment list go."""

    members: tuple[Member, ...]
    end_x: bool = False
    """The first SID is an End.X SID of this machine."""
    sources: tuple[IPAddress, ...] = ()
    """Our addresses that probes may return to. Without any, the prober chooses."""


class ProbeSession(NamedTuple):
    path: ProbePath
    timing: Timing


class Measurement(NamedTuple):
    """Times are in microseconds, for the round trip. They and `loss` cover the latest 100 probes."""

    sent: int
    lost: int
    loss: float
    """From 0 to 1."""
    delay: int | None = None
    """The mean. Like the other times, it is None while no probe returns."""
    least_delay: int | None = None
    most_delay: int | None = None
    jitter: int | None = None


class ProbeReport(NamedTuple):
    """The news of some sessions, by their numbers."""

    failures: dict[int, Reason | None]
    """Why probes no longer return; None where they now do."""
    measurements: dict[int, Measurement]

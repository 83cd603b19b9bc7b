"""What the daemon asks of a data plane. Every method is called on the event loop."""

from collections.abc import Callable, Mapping
from enum import StrEnum
from typing import NamedTuple, Protocol

from bgpsrte.engine.forwarding import (
    Binding,
    Changes,
    Faults,
    Group,
    KernelConfig,
    ListKey,
    PolicyKey,
    Underlay,
)
from bgpsrte.engine.reasons import Reason
from bgpsrte.wire.family import Afi, Prefix
from bgpsrte.wire.sr_policy import Sid

FibTable = tuple[int, Afi]


class Options(NamedTuple):
    protocol: int = 73
    """Marks our routes, labels and nexthops. It is the SR Policy SAFI, which no other daemon uses."""
    metric: int = 15
    """Below FRR's 20 and BIRD's 32, so that a steered route beats their copy of it."""


class KernelState(StrEnum):
    PROGRAMMED = "programmed"
    PENDING = "pending"
    REFUSED = "refused"
    DRY_RUN = "dry-run"


class Status(NamedTuple):
    state: KernelState
    cause: Reason | None = None
    """Why it was refused."""
    nexthop_id: int | None = None
    """The kernel's nexthop group, where there is one."""


class Verdict(NamedTuple):
    """The kernel's answer about one prefix."""

    agrees: bool | None
    """None where there is no kernel to ask."""
    holds: str
    """One line for people."""


class Traffic(NamedTuple):
    packets: int
    octets: int

    def plus(self, other: "Traffic") -> "Traffic":
        return Traffic(self.packets + other.packets, self.octets + other.octets)


Counts = Mapping[PolicyKey | ListKey, Traffic]


class CaveatKind(StrEnum):
    ANCHOR = "anchor"
    VRF_TABLE = "vrf-table"
    GATEWAY = "gateway"
    GROUP_WIDTH = "group-width"
    DSCP = "dscp"
    FLOWS = "flows"
    ICMP = "icmp"
    COUNTERS = "counters"
    SOURCE_ADDRESS = "source-address"


class Caveat(NamedTuple):
    """A way in which forwarding falls short of what was asked. The state lists it as a warning."""

    kind: CaveatKind
    text: str


class Statistics(NamedTuple):
    queue_depth: int = 0
    """Entries that wait to be written."""
    writes: int = 0
    kernel_errors: int = 0
    reconciliations: int = 0
    holding: bool = False
    """An earlier run's entries still forward, and nothing is written before `converged`."""
    caveats: tuple[Caveat, ...] = ()


class Dataplane(Protocol):
    @property
    def underlay(self) -> Underlay:
        """The same object for life. It answers truly once `start` has returned."""

    async def start(self, on_underlay: Callable[[], None], on_faults: Callable[[Faults], None]) -> None:
        """The callbacks run on the loop, once for a burst of changes."""

    def configure(self, config: KernelConfig) -> None:
        """After `start`, and whenever the configuration changes."""

    def apply(self, changes: Changes) -> None:
        """Never blocks. The caller must not alter the prefix sequences afterwards."""

    async def drain(self) -> None:
        """Returns once the queue is under its bound."""

    async def flush(self) -> None:
        """Returns once all that was applied is in the kernel or refused; at once while writes are held."""

    def converged(self) -> None:
        """The wanted state is complete, so an earlier run's entries may give way to it."""

    async def stop(self, keep: bool) -> None:
        """Removes our entries, unless told to keep them."""

    @property
    def groups(self) -> Mapping[int, Group]: ...

    @property
    def bindings(self) -> Mapping[Sid, Binding]: ...

    @property
    def routes(self) -> Mapping[FibTable, Mapping[Prefix, int]]:
        """Each prefix's group. These are the live tables: copy the keys to iterate across an await."""

    def group_status(self, group: int) -> Status:
        """KeyError for an entry that is not wanted, here and in the next two."""

    def binding_status(self, sid: Sid) -> Status: ...

    def route_status(self, table: int, afi: Afi, prefix: Prefix) -> Status: ...

    async def verify(self, table: int, afi: Afi, prefix: Prefix) -> Verdict:
        """Asks the kernel itself. The prefix need not be wanted."""

    async def counters(self, policy: PolicyKey | None = None) -> Counts:
        """Of one policy or of all, and of their lists, but only where the kernel counts the whole traffic."""

    def statistics(self) -> Statistics: ...

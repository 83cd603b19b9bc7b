"""What a dynamic candidate path asks for, as values and as text, and what its computation gives."""

from collections.abc import Iterator
from enum import Enum, Flag, StrEnum, auto
from typing import NamedTuple

from bgpsrte.wire.family import IPAddress
from bgpsrte.wire.sr_policy import Plane, Sid


class Metric(StrEnum):
    IGP = "igp"
    TE = "te"
    LATENCY = "latency"


class Margin(NamedTuple):
    """How much worse than the best a path may be, for the sake of a shorter SID list."""

    value: int = 0
    relative: bool = False
    """The value is a percentage of the best metric."""

    def above(self, best: int) -> int:
        return best + (best * self.value // 100 if self.relative else self.value)


class LinkRule(NamedTuple):
    """Affinity bit positions or SRLG values that every link of a path is tested against."""

    exclude_any: frozenset[int] = frozenset()
    include_any: frozenset[int] = frozenset()
    include_all: frozenset[int] = frozenset()
    names: frozenset[tuple[int, str]] = frozenset()
    """What the operator called each value."""


class AddressRule(NamedTuple):
    """Addresses of links or nodes that the path as a whole avoids or visits."""

    exclude: frozenset[IPAddress] = frozenset()
    include_any: frozenset[IPAddress] = frozenset()
    include_all: frozenset[IPAddress] = frozenset()


class Bound(NamedTuple):
    metric: Metric
    value: int


class Protection(StrEnum):
    """Which adjacency SIDs may be used."""

    PROTECTED_PREFERRED = "protected-preferred"
    PROTECTED_ONLY = "protected-only"
    UNPROTECTED_PREFERRED = "unprotected-preferred"
    UNPROTECTED_ONLY = "unprotected-only"


class Disjointness(Flag):
    """Node and SRLG disjointness each imply link disjointness."""

    LINK = auto()
    NODE = auto()
    SRLG = auto()


class Association(NamedTuple):
    """Paths with equal associations are kept apart."""

    group_id: int
    source: IPAddress | None = None
    extended_id: str = ""


class Intent(NamedTuple):
    """The objective and the constraints of a dynamic candidate path."""

    plane: Plane
    metric: Metric = Metric.IGP
    margin: Margin = Margin()
    affinity: LinkRule = LinkRule()
    srlg: LinkRule = LinkRule()
    addresses: AddressRule = AddressRule()
    bound: Bound | None = None
    max_sids: int | None = None
    """The lower of the model's two max-sids leaves."""
    algorithm: int | None = None
    protection: Protection = Protection.PROTECTED_PREFERRED
    association: Association | None = None
    disjointness: Disjointness = Disjointness.LINK
    bandwidth: int = 0
    """Bytes per second."""


class PathRequest(NamedTuple):
    order: tuple[int, ...]
    endpoint: IPAddress
    intent: Intent
    msd: int | None
    compressed: bool = False
    """The MSD counts containers of CSIDs."""

    @property
    def ip_version(self) -> int:
        return 6 if self.intent.plane is Plane.SRV6 else self.endpoint.version


class PathLink(NamedTuple):
    """Names a `Link` without its attributes, so that a path stays equal when they change."""

    local: str
    remote: str
    local_addresses: tuple[IPAddress, ...]
    local_interface: int | None


class ComputedPath(NamedTuple):
    sids: tuple[Sid, ...]
    """The first is in the headend's SRGB, or is one of its adjacencies."""
    metric: int
    """That of the worst ECMP branch."""
    reserved: int
    """Bytes per second, on each of the links."""
    links: tuple[PathLink, ...]
    """Those of every ECMP branch."""


class NoPathCause(Enum):
    NO_HEADEND = auto()
    ENDPOINT = auto()
    """It is unknown, ambiguous, our own, or has no SID."""
    ALGORITHM = auto()
    UNCONNECTED = auto()
    CONSTRAINT = auto()
    SIDS = auto()
    """They are too many, or some are not advertised."""
    SEARCH_LIMIT = auto()


class NoPath(NamedTuple):
    cause: NoPathCause
    text: str

    def __str__(self) -> str:
        return self.text


def objective(intent: Intent) -> str:
    value, relative = intent.margin
    return f"least {intent.metric} metric" + f", margin {value}{'%' * relative}" * bool(value)


def constraints(intent: Intent) -> Iterator[str]:
    for kind, rule in (("affinity", intent.affinity), ("SRLG", intent.srlg)):
        tests = zip(("exclude-any", "include-any", "include-all"), rule[:3], strict=True)
        yield from (f"{kind} {test} {named(rule, values)}" for test, values in tests if values)
    for test, addresses in zip(("exclude", "include-any", "include-all"), intent.addresses, strict=True):
        if addresses:
            yield f"address {test} {listed(addresses)}"
    if intent.bound:
        yield f"cumulative {intent.bound.metric} bound {intent.bound.value}"
    if intent.max_sids is not None:
        yield f"max-sids {intent.max_sids}"
    if intent.algorithm is not None:
        yield f"SID algorithm {intent.algorithm}"
    if intent.protection is not Protection.PROTECTED_PREFERRED:
        yield f"{intent.protection} adjacencies"
    if intent.association:
        kinds = " and ".join(str(kind.name).lower() for kind in intent.disjointness)
        yield f"{kinds} disjoint in group {intent.association.group_id}"
    if intent.bandwidth:
        yield f"bandwidth {intent.bandwidth} bytes per second"


def named(rule: LinkRule, values: frozenset[int]) -> str:
    """With the numbers too, since those are what the topology shows."""
    names = dict(sorted(rule.names))
    return ", ".join(f"{names[each]} ({each})" if each in names else str(each) for each in sorted(values))


def listed(addresses: frozenset[IPAddress]) -> str:
    return ", ".join(map(str, sorted(addresses, key=lambda each: (int(each), each.version))))

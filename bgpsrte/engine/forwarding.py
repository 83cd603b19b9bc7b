"""What the engine and a data plane say to each other. Neither imports the other."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from ipaddress import IPv6Address, IPv6Network, ip_address
from typing import NamedTuple, Protocol, cast

from bgpsrte.engine.reasons import Reason, ReasonCode
from bgpsrte.wire.csid import Container
from bgpsrte.wire.family import Afi, IPAddress, IPNetwork, Prefix, afi_of
from bgpsrte.wire.sr_policy import Plane, Sid

MAIN_TABLE = 254
MOST_LABELS = 30
MOST_SIDS = 127
"""The deepest stacks that Linux takes."""


Service = tuple[Sid, ...]
"""A route's service labels, or its service SID. With multipath, those of each path in turn."""
NO_SERVICE = range(0)


class PolicyKey(NamedTuple):
    color: int
    endpoint: IPAddress

    def __str__(self) -> str:
        return f"color {self.color} endpoint {self.endpoint}"


class ListKey(NamedTuple):
    """A segment list of one policy. Paths of the policy that have the same SIDs share it."""

    policy: PolicyKey
    sids: tuple[Sid, ...]


class Hop(NamedTuple):
    """One way out of this machine. The fields are None where reachability is only assumed."""

    gateway: IPAddress | None
    """For an address on a connected network, that address."""
    interface: str | None = None
    labels: tuple[int, ...] = ()
    """What the underlay's route pushes, or what its label entry swaps to; empty for a pop."""
    metric: int = 0
    weight: int = 1
    """This hop's share of the traffic, relative to the other hops of the same route."""
    end_x: bool = False
    """The route is an End.X SID of this machine, which sends the packet on to the gateway."""

    def reaches(self, address: IPAddress) -> bool:
        """Whether the address is the neighbour itself."""
        return self.gateway is not None and self.gateway.packed == address.packed


class Member(NamedTuple):
    """One weighted branch of a group. It pushes labels, or SIDs, or nothing."""

    weight: int
    gateway: IPAddress | None
    interface: str | None
    labels: tuple[int, ...] = ()
    """The whole stack, top first; never implicit null."""
    sids: tuple[IPv6Address, ...] = ()
    """In the order visited. Linux routes the first one itself, so the gateway only informs."""
    reduced: bool = False
    """H.Encaps.Red."""
    service: range = NO_SERVICE
    """Which of a route's service labels or SIDs go beneath the stack: see `Routes.services`."""
    mtu: int | None = None
    """The path MTU that its list signals, which counts all that is pushed."""
    counted_as: ListKey | None = None
    """The policy and list whose traffic it carries."""
    service_labels: int = 0
    """How many of its labels, at the bottom, are a service's."""
    container: Container | None = None
    """The service SID is packed into the last of `sids`, which has this layout."""


def with_service(member: Member, service: Service) -> Member:
    """The member with its part of a route's service at the bottom of its stack."""
    weight, gateway, interface, labels, sids, reduced, part, mtu, counted_as, service_labels, container = (
        member
    )
    own = service[part.start : part.stop]
    if own and isinstance(own[0], IPv6Address):
        labels = ()
        sids = (*sids[:-1], container.add(sids[-1], own[0])) if container else (*sids, own[0])
    else:
        labels += cast("tuple[int, ...]", own)
        service_labels += len(own)
    return Member(
        weight, gateway, interface, labels, sids, reduced, NO_SERVICE, mtu, counted_as, service_labels
    )


class Group(NamedTuple):
    """Where a set of routes goes. Without members it discards."""

    id: int
    afi: Afi
    """The family of the routes that point at it."""
    members: tuple[Member, ...]
    policy: PolicyKey | None = None
    takes_services: bool = False
    """Each of its routes brings service labels or SIDs of its own."""


class LocalAction(NamedTuple):
    """What an SRv6 SID of this router's own does."""

    behavior: int
    """End, End.DT4, End.DT6 or End.DT46, as RFC 8986 10.2 numbers them."""
    table: int = 0


class Binding(NamedTuple):
    """A SID that carries transit traffic. With neither members nor an action it discards."""

    sid: Sid
    members: tuple[Member, ...]
    policy: PolicyKey | None
    """The one whose binding SID it is. None for our End SID, and for a VRF's SID or label."""
    action: LocalAction | None = None


class Routes(NamedTuple):
    """These prefixes now go to this group, or away for None. Saying what already holds is no change."""

    table: int
    afi: Afi
    group: int | None
    prefixes: Sequence[Prefix]
    services: Sequence[Service] = ()
    """One for each prefix, if the group takes them."""


@dataclass(slots=True)
class Changes:
    """One step of the engine, to be applied in the order of the fields."""

    groups: list[Group] = field(default_factory=list)
    """New or replaced."""
    routes: list[Routes] = field(default_factory=list)
    """No prefix of a table appears twice."""
    unbound: list[Sid] = field(default_factory=list)
    bindings: list[Binding] = field(default_factory=list)
    """New or replaced."""
    released: list[int] = field(default_factory=list)
    """Groups that no route points at any more. An id may come back later."""
    ended: list[PolicyKey] = field(default_factory=list)
    """Policies that no longer exist, for the sake of their counters. They change no forwarding."""

    def __bool__(self) -> bool:
        return bool(self.groups or self.routes or self.unbound or self.bindings or self.released)


class VrfTable(NamedTuple):
    name: str
    table: int
    unreachable_default: bool = True


PROTOCOL_NUMBERS = {"icmp": 1, "tcp": 6, "udp": 17, "gre": 47, "esp": 50, "icmpv6": 58, "sctp": 132}
PORT_PROTOCOLS = 6, 17, 132
TUNNEL_PROTOCOLS = 4, 41
LAST_CLASS = 7
LAST_FLOW_HOME = 2**20 - 1
"""The highest number of a table whose routes can have forwarding classes."""


class Flow(NamedTuple):
    """What flow rules read of a packet. None is not known."""

    destination: IPAddress
    interface: str | None = None
    source: IPAddress | None = None
    dscp: int = 0
    protocol: int | None = None
    source_port: int | None = None
    destination_port: int | None = None


class PortRange(NamedTuple):
    first: int
    last: int

    def __contains__(self, port: object) -> bool:
        return port in range(self.first, self.last + 1)

    def __str__(self) -> str:
        return f"{self.first}-{self.last}" if self.first < self.last else str(self.first)


class FlowMatch(NamedTuple):
    """The values that each field of `Flow` may have. A field without any is not tested."""

    destinations: tuple[IPNetwork, ...] = ()
    interfaces: tuple[str, ...] = ()
    sources: tuple[IPNetwork, ...] = ()
    dscp: tuple[int, ...] = ()
    protocols: tuple[int, ...] = ()
    source_ports: tuple[PortRange, ...] = ()
    destination_ports: tuple[PortRange, ...] = ()

    @property
    def families(self) -> list[Afi]:
        return sorted(set(map(afi_of, self.destinations or self.sources))) or [Afi.IPV4, Afi.IPV6]

    def mismatch(self, flow: Flow) -> Reason | None:
        """Names the first field of the flow that fails."""
        fields: Sequence[Sequence[int | str | IPNetwork | PortRange]] = self
        for name, value, allowed in zip(_FLOW_FIELDS, flow, fields, strict=True):
            if allowed and value is None:
                return Reason(ReasonCode.OTHER_FLOW, f"no {name} is given")
            if allowed and not any(
                value == it if isinstance(it, int | str) else value in it for it in allowed
            ):
                return Reason(ReasonCode.OTHER_FLOW, f"the {name} is {value}")
        return None

    def __str__(self) -> str:
        tests = zip(_FLOW_FIELDS, self, strict=True)
        return ", ".join(f"{name} {' '.join(map(str, its))}" for name, its in tests if its) or "any flow"


_FLOW_FIELDS = [name.replace("_", "-") for name in Flow._fields]


class FlowRule(NamedTuple):
    """It has either a policy (RFC 9256 8.7) or a forwarding class (8.6)."""

    sequence: int
    match: FlowMatch
    policy: PolicyKey | None = None
    forwarding_class: int | None = None
    drops: bool = False
    """While its policy is down or missing."""
    overrides_longer: bool = False
    """It goes before the longer routes of the main table."""

    @property
    def mark(self) -> int:
        return LAST_CLASS + self.sequence if self.forwarding_class is None else self.forwarding_class


class ForwardingClass(NamedTuple):
    number: int
    color: int
    drops: bool = False


class PerFlowPolicy(NamedTuple):
    """It takes the routes of this colour and next hop; None stands for any."""

    name: str
    color: int | None
    endpoint: IPAddress | None
    classes: tuple[ForwardingClass, ...]


class FlowConfig(NamedTuple):
    rules: tuple[FlowRule, ...] = ()
    """By sequence."""
    policies: tuple[PerFlowPolicy, ...] = ()
    mark_mask: int = 0xFFF00000

    def packet_mark(self, mark: int) -> int:
        return mark * (self.mark_mask & -self.mark_mask)


class FlowTable(NamedTuple):
    """The routes of one prefix length that packets with one mark take in place of their home table's.

    Its number follows from these alone, so neither a restart nor an edit gives it another meaning.
    """

    home: int
    mark: int
    length: int

    @property
    def is_class(self) -> bool:
        return self.mark <= LAST_CLASS

    @property
    def number(self) -> int:
        return (
            1 << 23 | self.home << 3 | self.mark if self.is_class else 1 << 22 | self.mark
        ) << 8 | self.length

    @staticmethod
    def of(number: int) -> "FlowTable | None":
        if number >> 31:
            return FlowTable(number >> 11 & LAST_FLOW_HOME, number >> 8 & LAST_CLASS, number & 0xFF)
        return FlowTable(MAIN_TABLE, number >> 8 & 0x1FFFF, number & 0xFF) if number >> 25 == 1 << 5 else None


class VrfPrefixes(NamedTuple):
    """Those of a VRF's own routes that work."""

    connected: Sequence[tuple[Afi, Prefix]] = ()
    static: Sequence[tuple[Afi, Prefix]] = ()


class KernelConfig(NamedTuple):
    """What the operator may say about the kernel's entries."""

    route_metric: int | None = None
    """None for that of the command line."""
    override_static: bool = False
    """Our routes are installed even where a static route has the same prefix."""
    source_address: IPv6Address | None = None
    """Of the outer SRv6 header. None for an address of `lo`."""
    vrfs: tuple[VrfTable, ...] = ()
    flows: FlowConfig = FlowConfig()
    counters: bool = True


class Faults(NamedTuple):
    """All that the kernel currently refuses, each with the cause."""

    groups: Mapping[int, Reason]
    bindings: Mapping[Sid, Reason]


class Underlay(Protocol):
    """What this machine can reach without our own entries. Answers come from memory, at once."""

    @property
    def assumed(self) -> bool:
        """True where no kernel is asked and everything counts as reachable."""

    def route(self, address: IPAddress) -> tuple[Hop, ...]:
        """The equal-cost hops toward an address; none if it is unreachable or our own.

        A link-local address may name its interface as its zone.
        """

    def matched_length(self, address: IPAddress) -> int:
        """The prefix length of the route that `route` follows; the full length for our own address."""

    def has_more_specifics(self, prefix: IPv6Network) -> bool:
        """Whether a longer route lies inside this prefix."""

    def label(self, label: int) -> tuple[Hop, ...]:
        """The hops of the label table's entry; none if there is no entry."""

    def lacks(self, plane: Plane | None) -> Reason | None:
        """Why this encapsulation (None: plain IP) cannot be programmed, if it cannot."""

    def binding_obstacle(self, sid: Sid) -> Reason | None:
        """Why this binding SID cannot be programmed, if it cannot."""

    def vrf_prefixes(self, name: str, table: int) -> VrfPrefixes | Reason:
        """A reason where no such VRF can receive packets."""


class AssumedUnderlay:
    """The underlay of a replay or a dry run."""

    assumed = True

    def route(self, address: IPAddress) -> tuple[Hop, ...]:
        return (Hop(ip_address(address.packed), getattr(address, "scope_id", None)),)

    def has_more_specifics(self, prefix: IPv6Network) -> bool:
        return False

    def matched_length(self, address: IPAddress) -> int:
        return address.max_prefixlen

    def label(self, label: int) -> tuple[Hop, ...]:
        return (Hop(None, labels=(label,)),)

    def lacks(self, plane: Plane | None) -> Reason | None:
        return None

    def binding_obstacle(self, sid: Sid) -> Reason | None:
        return None

    def vrf_prefixes(self, name: str, table: int) -> VrfPrefixes | Reason:
        return VrfPrefixes()

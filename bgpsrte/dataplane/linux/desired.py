"""The desired FIB: the groups, routes and binding SIDs that the engine wants, and the queue of changes.

The event loop edits it and the writer's thread takes work from it, both under one lock. A route costs one
dictionary entry. What the kernel holds is not recorded for each route: it is the desired FIB without the
backlog, and the kernel is read back whenever that may be untrue.
"""

import itertools
import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence, Set
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from enum import IntEnum
from ipaddress import IPv6Address
from operator import attrgetter
from typing import Any, NamedTuple

from bgpsrte.dataplane.interface import FibTable, KernelState, Status, Traffic
from bgpsrte.dataplane.linux.netlink import Netlink
from bgpsrte.dataplane.linux.nexthop import Nexthop, get_object
from bgpsrte.dataplane.linux.route import RouteKey
from bgpsrte.engine.forwarding import (
    MAIN_TABLE,
    Binding,
    Changes,
    FlowConfig,
    FlowTable,
    Group,
    Member,
    PolicyKey,
    Routes,
)
from bgpsrte.engine.reasons import Reason
from bgpsrte.wire.family import Afi, Prefix
from bgpsrte.wire.sr_policy import Sid

ROUTES_PER_ROUND = 1000
"""About 5 ms of the kernel's time."""
_TABLE_OF = attrgetter("table", "afi")


class BsidCounter(NamedTuple):
    """Where a binding SID's count is. The writer replaces it whole, so any thread may read it."""

    policy: PolicyKey
    retired: Traffic = Traffic(0, 0)
    """What former members counted."""
    nexthops: tuple[int, ...] = ()

    def read(self, netlink: Netlink) -> Traffic:
        total = self.retired
        for identifier in self.nexthops:
            if held := get_object(netlink, identifier):
                total = total.plus(held.traffic)
        return total

    def keeping(self, nexthops: tuple[int, ...], netlink: Netlink) -> "BsidCounter":
        """Takes the last count of all other nexthops, which are about to be deleted."""
        leaving = tuple(each for each in self.nexthops if each not in nexthops)
        staying = tuple(each for each in self.nexthops if each in nexthops)
        return BsidCounter(self.policy, self._replace(nexthops=leaving).read(netlink), staying)


@dataclass(slots=True, eq=False)
class FibEntry:
    """A group or a binding SID, from its creation to its release.

    The loop owns the first two fields and the writer the rest.
    """

    wanted: Group | Binding
    vrf_tables: tuple[int, ...] = ()
    outcome: tuple[Group | Binding | None, Reason | None] = (None, None)
    """What was last written, and why it failed."""
    id: int = 0
    """The kernel's nexthop group; 0 while there is none."""
    nexthops: tuple[Nexthop, ...] = ()
    mtu: int = 0
    """That of the routes which point at this id; 0 for none."""
    emptied: bool = False
    """The kernel has removed all members but the idle one."""
    routes_missing: bool = False
    """Its routes are not in the kernel, because the group was missing or emptied."""
    counter: BsidCounter | None = None
    """For an SRv6 binding SID that has been written."""
    former: "FibEntry | None" = None
    """Its previous kernel group, until the routes have been moved from there."""
    label: int | None = None
    """That of an MPLS binding SID."""
    place: RouteKey | None = None
    """The route of an SRv6 binding SID."""

    def __post_init__(self) -> None:
        if isinstance(self.wanted, Binding):
            if isinstance(sid := self.wanted.sid, int):
                self.label = sid
            else:
                self.place = RouteKey(MAIN_TABLE, Afi.IPV6, b"\x80" + sid.packed)

    def status(self) -> Status:
        written, cause = self.outcome
        if written is not self.wanted or (self.routes_missing and not cause):
            return Status(KernelState.PENDING, None, self.id or None)
        return tuple.__new__(Status, (KernelState.REFUSED if cause else _PROGRAMMED, cause, self.id or None))


RouteWrite = tuple[bool, int, Afi, FibEntry, Sequence[Prefix]]
"""Add (or else delete) these routes of this table toward this entry's group."""


class Audit(IntEnum):
    """How much of the kernel must be read back."""

    NOTHING = 0
    OBJECTS = 1
    """Nexthops and labels."""
    EVERYTHING = 2


_EVERYTHING, _PROGRAMMED = Audit.EVERYTHING, KernelState.PROGRAMMED
"""Python 3.11 is slow to find a member in its enumeration."""


class FibSettings(NamedTuple):
    """The configuration, as it applies to this machine's present interfaces."""

    metric: int
    override_static: bool = False
    source_address: IPv6Address | None = None
    default_tables: Set[int] = frozenset()
    """These get an unreachable default."""
    refused_tables: Mapping[int, Reason] = {}
    """These get no BGP route, each for its cause."""
    flows: FlowConfig = FlowConfig()
    vrf_interfaces: Mapping[int, Sequence[str]] = {}
    """For flow rules: by table, a VRF's device and then its members."""
    counters: bool = True

    def flow_table(self, number: int) -> FlowTable | None:
        """Without flow rules, a VRF may have any number."""
        return FlowTable.of(number) if self.flows.rules else None

    def home(self, table: int) -> int:
        """The table itself, or the one that a flow table serves."""
        return flow_table.home if (flow_table := self.flow_table(table)) else table


class FibSnapshot(NamedTuple):
    routes: dict[FibTable, dict[Prefix, int]]
    groups: dict[int, FibEntry]
    bindings: list[FibEntry]


@dataclass(slots=True)
class Backlog:
    """What is queued for the writer, or one round of it."""

    entries: dict[FibEntry, None] = field(default_factory=dict)
    steps: list[RouteWrite] = field(default_factory=list)
    released: dict[FibEntry, int] = field(default_factory=dict)
    """Each with the `end` at which it was queued, like the calls."""
    route_count: int = 0
    start: int = 0
    """How many routes earlier rounds took, since the queue was last empty."""
    audit: Audit = Audit.NOTHING
    retry: bool = False
    refresh: bool = False
    """The anchor, the rules and the nftables table must be checked."""
    settings: FibSettings | None = None
    """None while writes are held."""
    recheck: set[RouteKey] = field(default_factory=set)
    snapshot: FibSnapshot | None = None
    """For an audit of everything. It supersedes the steps."""
    calls: list[tuple[int, Callable[[], Any], Future[Any]]] = field(default_factory=list)
    taken: Future[None] | None = None
    _index: dict[FibTable, set[Prefix]] = field(default_factory=dict)
    _indexed: int = 0

    def __len__(self) -> int:
        return len(self.entries) + self.route_count + len(self.released)

    @property
    def end(self) -> int:
        return self.start + self.route_count

    def split(self) -> "tuple[Backlog, Backlog]":
        """One round's routes with all the entries, and the rest. So no change of path waits for a table."""
        count = at = 0
        while count + len(self.steps[at][4]) <= ROUTES_PER_ROUND:
            count, at = count + len(self.steps[at][4]), at + 1
        (add, table, afi, entry, prefixes), cut = self.steps[at], ROUTES_PER_ROUND - count
        first, *later = (
            (add, table, afi, entry, part) for part in (prefixes[:cut], *_batched(prefixes[cut:]))
        )
        now = replace(self, steps=[*self.steps[:at], first], route_count=ROUTES_PER_ROUND)
        now.released, now.calls, now._index, now._indexed = {}, [], {}, 0
        rest = Backlog(steps=later + self.steps[at + 1 :], route_count=self.end - now.end, start=now.end)
        for released, end in self.released.items():
            (now if end <= now.end else rest).released[released] = end
        for call in self.calls:
            (now if call[0] <= now.end else rest).calls.append(call)
        return now, rest

    def add_step(self, add: bool, table: int, afi: Afi, entry: FibEntry, prefixes: Sequence[Prefix]) -> None:
        self.steps.append((add, table, afi, entry, prefixes))
        self.route_count += len(prefixes)

    def touches(self, place: RouteKey) -> bool:
        """For the loop alone. The index is built on demand, since mostly nobody asks."""
        if (everything := self.audit is _EVERYTHING) or not (self.steps or self.recheck):
            return everything
        fresh = self.steps[self._indexed :]
        self._indexed += len(fresh)
        for _, table, afi, _, prefixes in fresh:
            self._index.setdefault((table, afi), set()).update(prefixes)
        return place.prefix in self._index.get(place[:2], ()) or place in self.recheck


class DesiredFib:
    def __init__(self, settings: FibSettings) -> None:
        self.settings = settings
        self.groups: dict[int, Group] = {}
        self.bindings: dict[Sid, Binding] = {}
        self.routes: dict[FibTable, dict[Prefix, int]] = {}
        self.group_entries: dict[int, FibEntry] = {}
        self.binding_entries: dict[Sid, FibEntry] = {}
        self.countable: dict[PolicyKey, tuple[FibEntry, ...]] = {}
        """Each policy's SRv6 binding SIDs."""
        self.uncountable: dict[PolicyKey, int] = {}
        """How many other ways in a policy has: groups and labels."""
        self.backlog = Backlog()
        self.writing = Backlog()
        self.holding = False
        self.lock = threading.Lock()
        self._unbound: dict[Sid, FibEntry] = {}

    def apply(self, changes: Changes) -> None:
        with self.lock:
            for group in changes.groups:
                self._unlist(known := self.group_entries.get(group.id))
                self.groups[group.id] = group
                self.group_entries[group.id] = self._want(known, group)
            self._route(changes.routes)
            for sid in changes.unbound:
                if self.bindings.pop(sid, None):
                    entry = self._unbound[sid] = self.binding_entries.pop(sid)
                    self._unlist(entry)
                    self.backlog.released[entry] = 0
            for binding in changes.bindings:
                self._unlist(self.binding_entries.get(binding.sid))
                # A SID that is taken again at once keeps its kernel entry throughout.
                known = self._unbound.pop(binding.sid, None) or self.binding_entries.get(binding.sid)
                self.bindings[binding.sid] = binding
                entry = self.binding_entries[binding.sid] = self._want(known, binding)
                self.backlog.released.pop(entry, None)
            for released in changes.released:
                if self.groups.pop(released, None):
                    self._unlist(entry := self.group_entries.pop(released))
                    self.backlog.released[entry] = self.backlog.end

    def configure(self, settings: FibSettings) -> None:
        with self.lock:
            old, self.settings = self.settings, settings
            self.backlog.refresh |= old != settings
            self.backlog.retry = True
            if (old.metric, old.override_static, old.refused_tables.keys()) != (
                settings.metric,
                settings.override_static,
                settings.refused_tables.keys(),
            ):
                self.backlog.audit = Audit.EVERYTHING

    def rewrite(self, is_affected: Callable[[Member], bool]) -> None:
        """Queues the groups and binding SIDs that have such a member."""
        with self.lock:
            entries = [it for it in self.entries() if any(map(is_affected, it.wanted.members))]
            self.backlog.entries.update(dict.fromkeys(entries))

    def write_again(self, entries: Iterable[FibEntry]) -> None:
        """Queues those of these groups that are still wanted."""
        with self.lock:
            for entry in entries:
                if isinstance(entry.wanted, Group) and self.group_entries.get(entry.wanted.id) is entry:
                    self.backlog.entries[entry] = None

    def entries(self) -> Iterable[FibEntry]:
        return itertools.chain(self.group_entries.values(), self.binding_entries.values())

    def _want(self, entry: FibEntry | None, wanted: Group | Binding) -> FibEntry:
        entry = entry or FibEntry(wanted)
        entry.wanted = wanted
        self.backlog.entries[entry] = None
        if policy := wanted.policy:
            if entry.place:
                self.countable[policy] = (*self.countable.get(policy, ()), entry)
            else:
                self.uncountable[policy] = self.uncountable.get(policy, 0) + 1
        return entry

    def _unlist(self, entry: FibEntry | None) -> None:
        """It is no longer a way into its policy."""
        if entry and (policy := entry.wanted.policy):
            if entry.place:
                if others := tuple(it for it in self.countable.pop(policy) if it is not entry):
                    self.countable[policy] = others
            elif left := self.uncountable.pop(policy) - 1:
                self.uncountable[policy] = left

    def _route(self, items: list[Routes]) -> None:
        backlog, entries = self.backlog, self.group_entries
        steps = backlog.steps
        for (table, afi), alike in itertools.groupby(items, _TABLE_OF):
            held, vrf = self.routes.setdefault((table, afi), {}), self.settings.home(table)
            are_new = held.keys().isdisjoint
            for _, _, group, prefixes, _ in alike:
                leaving = None
                if not are_new(prefixes):
                    prefixes = [prefix for prefix in prefixes if held.get(prefix) != group]
                    leaving = by_group((prefix, held.pop(prefix)) for prefix in prefixes if prefix in held)
                if group is not None and prefixes:
                    entry = entries[group]
                    for prefix in prefixes:
                        held[prefix] = group
                    steps.append((True, table, afi, entry, prefixes))
                    backlog.route_count += len(prefixes)
                    if vrf != MAIN_TABLE and vrf not in entry.vrf_tables:
                        entry.vrf_tables += (vrf,)
                        backlog.entries[entry] = None
                if leaving:
                    for old, gone in leaving.items():
                        backlog.add_step(False, table, afi, entries[old], gone)

    def is_queued(self, place: RouteKey) -> bool:
        # In this order, because the writer moves the one to the other.
        return self.holding or self.backlog.touches(place) or self.writing.touches(place)

    def take(self) -> Backlog:
        """The next round. While writes are held it has calls only."""
        with self.lock:
            work, rest = self.backlog, Backlog()
            work.settings = self.settings
            if self.holding:
                work = Backlog(calls=work.calls, taken=work.taken)
            elif work.route_count > ROUTES_PER_ROUND and work.audit is not Audit.EVERYTHING:
                work, rest = work.split()
            self.writing = work
            self.backlog = rest
            self._unbound.clear()
            for place in work.recheck:
                if entry := self.entry_at(place):
                    work.add_step(True, place.table, place.afi, entry, [place.prefix])
            if work.audit is Audit.EVERYTHING:
                routes = {key: held.copy() for key, held in self.routes.items()}
                work.snapshot = FibSnapshot(
                    routes, self.group_entries.copy(), [*self.binding_entries.values()]
                )
        return work

    def entry_at(self, place: RouteKey) -> FibEntry | None:
        table, afi, prefix = place
        is_host = table == MAIN_TABLE and prefix[0] == 128
        if is_host and (entry := self.binding_entries.get(IPv6Address(prefix[1:]))):
            return entry
        group = self.routes.get((table, afi), {}).get(prefix)
        return None if group is None else self.group_entries.get(group)

    def route_counts(self, afi: Afi) -> Counter[FibEntry]:
        """How many routes of this family each group has."""
        with self.lock:
            tables = (held.values() for (_, family), held in self.routes.items() if family is afi)
            counts = Counter(itertools.chain.from_iterable(tables))
            return Counter({self.group_entries[group]: count for group, count in counts.items()})

    def requeue(self, entries: Collection[FibEntry]) -> None:
        """Queues every route of these groups again, and the release of any group that they leave."""
        with self.lock:
            groups = {group for group, entry in self.group_entries.items() if entry in entries}
            for (table, afi), held in self.routes.items():
                for group, prefixes in by_group(item for item in held.items() if item[1] in groups).items():
                    self.backlog.add_step(True, table, afi, self.group_entries[group], prefixes)
            self.backlog.released.update((it.former, self.backlog.end) for it in entries if it.former)


def _batched(prefixes: Sequence[Prefix]) -> list[Sequence[Prefix]]:
    return [prefixes[at : at + ROUTES_PER_ROUND] for at in range(0, len(prefixes), ROUTES_PER_ROUND)]


def by_group(routes: Iterable[tuple[Prefix, int]]) -> dict[int, list[Prefix]]:
    grouped: dict[int, list[Prefix]] = defaultdict(list)
    for prefix, group in routes:
        grouped[group].append(prefix)
    return grouped

"""Counts the traffic of each policy and each of its lists, with the elements of `counter_sets`.

An element is made before a nexthop carries its tag, and deleted after the last such nexthop. What it counted
stays in its policy's totals. Its comment names its owner, so a restart finds the same tags again.

All runs on the writer's thread but `note_changes` and `read`.
"""

import hashlib
import itertools
import threading
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from pyroute2.netlink import NETLINK_NETFILTER

from bgpsrte.dataplane.interface import Counts, Traffic
from bgpsrte.dataplane.linux import counter_sets, tunnel
from bgpsrte.dataplane.linux.counter_sets import (
    MPLS_TAGS,
    SRV6_TAGS,
    CounterSet,
    CounterSets,
    MplsSetup,
    Slot,
)
from bgpsrte.dataplane.linux.desired import FibEntry
from bgpsrte.dataplane.linux.netlink import Netlink
from bgpsrte.dataplane.linux.nexthop import Nexthop
from bgpsrte.dataplane.linux.underlay import KernelUnderlay
from bgpsrte.engine.forwarding import Binding, Changes, Group, ListKey, Member, PolicyKey
from bgpsrte.engine.reasons import Reason, ReasonCode
from bgpsrte.wire.sr_policy import Plane, Sid

_MOST_LISTS = 256
"""Of one policy. Beyond that, the list that has been idle the longest is forgotten."""
_SETS = {Plane.SRV6: [CounterSet.SRV6], Plane.MPLS: [CounterSet.PUSHED, CounterSet.BOUND]}
_NOTHING = Traffic(0, 0)
_REFUSED = Reason(ReasonCode.KERNEL_REFUSED, "nftables refused a counter")
_NO_TAG = Reason(ReasonCode.UNSUPPORTED, "there are more lists than tags to tell them apart")


class _Owner(NamedTuple):
    """Whose packets an element counts."""

    policy: PolicyKey
    sids: tuple[Sid, ...] | None
    """None for an MPLS binding SID with several lists, since Linux does not tell which one it takes."""
    overhead: int = 0
    """The octets that each packet has gained when it is counted."""
    labels: tuple[int, ...] | None = None
    """The top labels, which its tag need only tell from their equals. None for SRv6."""
    bound: int | None = None

    @property
    def comment(self) -> str:
        return hashlib.blake2b(repr(tuple(self)).encode(), digest_size=8).hexdigest()


@dataclass(slots=True, eq=False)
class _Element:
    slot: Slot
    owner: _Owner
    seen: Traffic = _NOTHING
    """How much of its count the totals have."""


@dataclass(slots=True)
class _Totals:
    policy: Traffic = _NOTHING
    lists: dict[tuple[Sid, ...], Traffic] = field(default_factory=dict)
    slots: set[Slot] = field(default_factory=set)


class Counters:
    def __init__(self, underlay: KernelUnderlay) -> None:
        self._underlay, self._protocol = underlay, underlay.options.protocol
        self._netlink: Netlink | None = None
        self._problems: dict[Plane, Reason | None] = {}
        """For each plane whose rules have been needed, why they are missing."""
        self._ready: set[Plane] = set()
        self._mpls = MplsSetup({}, (), None)
        self._enabled = self._may_have_tables = True
        self._refused = False
        self._elements: dict[Slot, _Element] = {}
        self._by_owner: dict[_Owner, Slot] = {}
        self._users: Counter[Slot] = Counter()
        self._maybe_unused: set[Slot] = set()
        self._unclaimed: dict[Slot, counter_sets.Reading] = {}
        """An earlier run's elements."""
        self._by_comment: dict[str, Slot] = {}
        self._srv6_tags = itertools.cycle(SRV6_TAGS)
        self._bound: dict[FibEntry, Slot] = {}
        self._gaps: dict[FibEntry, tuple[PolicyKey, ...]] = {}
        """The policies whose traffic through an entry is not counted."""
        self._incomplete: dict[PolicyKey, int] = {}
        self._short_of_tags: set[FibEntry] = set()
        self._totals: dict[PolicyKey, _Totals] = {}
        self._ended: set[PolicyKey] = set()
        self._lock = threading.Lock()

    @property
    def problem(self) -> Reason | None:
        if self._refused:
            return _REFUSED
        return next(filter(None, self._problems.copy().values()), _NO_TAG if self._short_of_tags else None)

    def close(self) -> None:
        if self._netlink:
            self._netlink.close()

    @property
    def _sets(self) -> CounterSets:
        self._netlink = self._netlink or Netlink(NETLINK_NETFILTER)
        return CounterSets(self._netlink, self._protocol)

    def check_rules(self, enabled: bool, *, refresh: bool, links_changed: bool) -> bool:
        """Returns whether the groups must be written again, to gain or lose their tags."""
        before, refused = self._ready.copy(), self._refused and refresh
        switched, self._enabled = enabled != self._enabled, enabled
        if not enabled:
            self._ready.clear()
            self._problems.clear()
        self._refused &= not refresh
        for plane in list(self._problems):
            if refresh or (links_changed and plane is Plane.MPLS and MplsSetup.read() != self._mpls):
                self._install(plane)
        return switched or refused or self._ready != before

    def _install(self, plane: Plane) -> None:
        if plane is Plane.SRV6:
            problem = tunnel.run_nft(counter_sets.srv6_rules(self._protocol))
        else:
            self._mpls = MplsSetup.read()
            while problem := tunnel.run_nft(counter_sets.mpls_rules(self._protocol, self._mpls)):
                tried, self._mpls = self._mpls, MplsSetup.read()
                if tried == self._mpls:  # Otherwise a link may have vanished meanwhile.
                    break
        self._problems[plane] = problem
        if problem:
            self._ready.discard(plane)
            return
        self._ready.add(plane)
        self._may_have_tables = True
        held = dict(self._sets.read_all(_SETS[plane]))
        missing = {}
        for slot, element in list(self._elements.items()):
            if slot.set in _SETS[plane]:
                # The firewall's reload may have deleted it, or put back an old copy.
                found = held.pop(slot, None)
                self._note(element, found.traffic if found else _NOTHING)
                self._keep(_Element(slot, element.owner, found.traffic if found else _NOTHING))
                if not found:
                    missing[slot] = element.owner.comment
        self._refused |= not self._sets.add(missing)
        self._unclaimed = {slot: it for slot, it in self._unclaimed.items() if slot.set not in _SETS[plane]}
        self._unclaimed |= held
        self._by_comment = {reading.comment: slot for slot, reading in self._unclaimed.items()}

    def _owner(self, member: Member) -> _Owner | None:
        """None where a packet has no room for a tag, or no rule would take it out."""
        if (listed := member.counted_as) is None:
            return None
        if member.sids:
            in_srh = len(member.sids) - member.reduced
            return _Owner(*listed, 48 + 16 * in_srh) if in_srh and Plane.SRV6 in self._ready else None
        if not member.labels or Plane.MPLS not in self._ready:
            return None
        if (link := self._underlay.tables.links.get(self._mpls.links.get(member.interface or "", 0))) is None:
            return None
        depth = min(len(member.labels) - member.service_labels, len(MPLS_TAGS) - 1)
        return _Owner(*listed, link.header_octets + 4 * len(member.labels), member.labels[:depth])

    def tag(self, member: Member) -> int:
        """0 for none."""
        owner = self._owner(member)
        return counter_sets.tag_of(slot) if owner and (slot := self._by_owner.get(owner)) else 0

    def prepare(self, work: Mapping[FibEntry, Group | Binding]) -> None:
        """Makes the elements for entries that are about to be written."""
        new: dict[Slot, _Element] = {}
        owners: dict[FibEntry, list[tuple[PolicyKey, _Owner | None]]] = {}
        for entry, wanted in work.items():
            found = owners[entry] = []
            self._short_of_tags.discard(entry)
            members = [(it.counted_as, it) for it in wanted.members if it.counted_as and self._enabled]
            for _, member in members:
                self._need_rules(member, entry.label is not None)
            if entry.label is not None:
                owner = self._bound_owner(entry.label, {listed for listed, _ in members})
                found += [(listed.policy, owner) for listed, _ in members[:1]]
                self._bind(entry, owner, new)
                continue
            for listed, member in members:
                found.append((listed.policy, owner := self._owner(member)))
                if owner and owner not in self._by_owner and not self._allot(owner, new):
                    self._short_of_tags.add(entry)
        if new and not self._sets.add({slot: element.owner.comment for slot, element in new.items()}):
            self._refused = True  # The table has just been deleted, and a refresh is on its way.
            for slot in new:
                self._drop(slot)
        for entry, found in owners.items():
            self._set_gaps(entry, [policy for policy, owner in found if owner not in self._by_owner])

    def _need_rules(self, member: Member, is_bound: bool) -> None:
        plane = Plane.MPLS if member.labels or is_bound else Plane.SRV6 if member.sids else None
        if plane is None or self._underlay.lacks(plane):
            return
        has_new_link = member.labels and plane in self._ready and member.interface not in self._mpls.links
        if plane not in self._problems or (has_new_link and MplsSetup.read() != self._mpls):
            self._install(plane)

    def _bound_owner(self, label: int, lists: set[ListKey]) -> _Owner | None:
        if not lists or Plane.MPLS not in self._ready:
            return None
        policy, sids = lists.pop()
        return _Owner(policy, None if lists else sids, bound=label)

    def _bind(self, entry: FibEntry, owner: _Owner | None, new: dict[Slot, _Element]) -> None:
        if slot := self._bound.pop(entry, None):
            self._users[slot] -= 1
            self._maybe_unused.add(slot)
        if owner is None or owner.bound is None:
            return
        slot = self._bound[entry] = counter_sets.bound_slot(owner.bound)
        self._users[slot] += 1
        if (old := self._elements.get(slot)) and old.owner != owner:
            self._catch_up([slot])
            self._drop(slot)
            self._keep(_Element(slot, owner, old.seen))
        elif found := self._unclaimed.pop(slot, None):
            self._keep(_Element(slot, owner, _NOTHING if found.comment == owner.comment else found.traffic))
        elif not old:
            new[slot] = self._keep(_Element(slot, owner))

    def _allot(self, owner: _Owner, new: dict[Slot, _Element]) -> bool:
        inherited = self._by_comment.get(owner.comment) if self._unclaimed else None
        if inherited and self._unclaimed.pop(inherited, None):
            self._keep(_Element(inherited, owner))
            return True
        if owner.labels is None:
            has_room = len(self._elements) + len(self._unclaimed) < len(SRV6_TAGS)
            tags: Iterator[int] = self._srv6_tags if has_room else iter(())
        else:
            tags = itertools.chain(*MPLS_TAGS[len(owner.labels) :: -1])
        for tag in tags:
            slot = counter_sets.tagged_slot(tag, owner.labels)
            if slot not in self._elements and slot not in self._unclaimed:
                new[slot] = self._keep(_Element(slot, owner))
                return True
        return False

    def _keep(self, element: _Element) -> _Element:
        slot, owner = element.slot, element.owner
        self._maybe_unused.add(slot)
        with self._lock:
            self._elements[slot], self._by_owner[owner] = element, slot
            self._totals.setdefault(owner.policy, _Totals()).slots.add(slot)
        return element

    def _drop(self, slot: Slot) -> None:
        with self._lock:
            owner = self._elements.pop(slot).owner
            del self._by_owner[owner]
            self._totals[owner.policy].slots.remove(slot)

    def _set_gaps(self, entry: FibEntry, policies: Sequence[PolicyKey]) -> None:
        with self._lock:
            for policy in self._gaps.pop(entry, ()):
                if left := self._incomplete.pop(policy) - 1:
                    self._incomplete[policy] = left
            if policies:
                self._gaps[entry] = tuple(policies)
                for policy in policies:
                    self._incomplete[policy] = self._incomplete.get(policy, 0) + 1

    def note_nexthops(self, before: Iterable[Nexthop], after: Iterable[Nexthop]) -> None:
        """A group in the kernel has changed."""
        for nexthops, change in (before, -1), (after, 1):
            for nexthop in nexthops:
                if nexthop.tag:
                    self._users[slot := counter_sets.slot_of(nexthop)] += change
                    self._maybe_unused.add(slot)

    def release(self, entries: Iterable[FibEntry], *, idle: bool) -> None:
        """Ends a round. An earlier run's nexthops are gone by now. With `idle` nothing is queued."""
        for entry in entries:
            self._set_gaps(entry, ())
            self._bind(entry, None, {})
            self._short_of_tags.discard(entry)
        unused = [slot for slot in self._maybe_unused if not self._users[slot]]
        self._maybe_unused.clear()
        for slot in unused:
            del self._users[slot]
        if unused := [slot for slot in unused if slot in self._elements]:
            self._catch_up(unused)
            self._sets.delete(unused)
            for slot in unused:
                self._drop(slot)
        if self._unclaimed:
            self._sets.delete(self._unclaimed)
            self._unclaimed, self._by_comment = {}, {}
        if not self._enabled and self._may_have_tables and not self._elements:
            self._may_have_tables = False
            counter_sets.remove_counter_tables(self._protocol)
            with self._lock:
                self._totals.clear()
        with self._lock:
            if idle:
                for policy in list(self._ended):
                    if policy not in self._totals or not self._totals[policy].slots:
                        self._totals.pop(policy, None)
                        self._ended.remove(policy)

    def _catch_up(self, slots: list[Slot]) -> None:
        for slot, reading in self._sets.read(slots):
            self._note(self._elements[slot], reading.traffic)

    def _note(self, element: _Element, counted: Traffic) -> None:
        """Adds what is new to the totals. Readings may come out of order."""
        with self._lock:
            seen, owner = element.seen, element.owner
            if self._elements.get(element.slot) is not element or counted.packets <= seen.packets:
                return
            packets, element.seen = counted.packets - seen.packets, counted
            more = Traffic(packets, counted.octets - seen.octets - packets * owner.overhead)
            totals = self._totals[owner.policy]
            totals.policy = totals.policy.plus(more)
            if owner.sids is not None:
                totals.lists[owner.sids] = totals.lists.pop(owner.sids, _NOTHING).plus(more)
                if len(totals.lists) > _MOST_LISTS:
                    del totals.lists[next(iter(totals.lists))]

    def note_changes(self, changes: Changes) -> None:
        """On the loop. A policy's totals end with it, unless it is back before its nexthops are gone."""
        with self._lock:
            self._ended.update(changes.ended)
            if self._ended:
                wanted: list[Group | Binding] = [*changes.groups, *changes.bindings]
                self._ended.difference_update(each.policy for each in wanted)

    def has_totals(self, policy: PolicyKey | None) -> bool:
        return policy in self._totals if policy else bool(self._totals)

    def read(self, netlink: Netlink, policy: PolicyKey | None) -> Counts:
        """On any thread, with a netfilter socket. A total that would leave out traffic is not given."""
        with self._lock:
            asked = list(self._totals.keys() & {policy} if policy else self._totals)
            elements = {slot: self._elements[slot] for key in asked for slot in self._totals[key].slots}
        sets = CounterSets(netlink, self._protocol)
        for slot, reading in sets.read(elements) if policy else sets.read_all({it.set for it in elements}):
            if slot in elements:
                self._note(elements[slot], reading.traffic)
        counts: dict[PolicyKey | ListKey, Traffic] = {}
        for key in asked:
            with self._lock:
                if totals := self._totals.get(key):
                    owners = (self._elements[slot].owner for slot in totals.slots)
                    lists = {each.sids: _NOTHING for each in owners if each.sids} | totals.lists
                    counts.update((ListKey(key, sids), traffic) for sids, traffic in lists.items())
                    if key not in self._incomplete:
                        counts[key] = totals.policy
        return counts

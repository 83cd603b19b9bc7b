"""Our nexthop groups in the kernel, and the nexthops that they share.

A member is made before a group names it and deleted after the last group has let go. Everything is created
exclusively, so an id that another daemon holds is passed over and never replaced.

A group is replaced in place, unless the writer finds it cheaper to move its routes to a new one. They
also move when their MTU changes, because our routes are never replaced.
"""

import errno
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import TypeVar

from bgpsrte.dataplane.linux.desired import BsidCounter, FibEntry
from bgpsrte.dataplane.linux.link import MAPPED, add_placeholders
from bgpsrte.dataplane.linux.members import (
    Unsupported,
    Weighted,
    idle_nexthop,
    is_idle,
    path_mtu,
    plan_group,
    route_mtu,
    with_idle_nexthop,
)
from bgpsrte.dataplane.linux.netlink import KernelError, Netlink
from bgpsrte.dataplane.linux.nexthop import (
    Nexthop,
    NexthopAction,
    NexthopObject,
    WeightedIds,
    create_nexthop,
    delete_nexthops,
    dump_objects,
    set_group,
)
from bgpsrte.dataplane.linux.underlay import KernelUnderlay
from bgpsrte.engine.forwarding import Binding, Group, PolicyKey
from bgpsrte.engine.reasons import Reason, ReasonCode

_Key = TypeVar("_Key")
_IDS = 1 << 22


def id_range(protocol: int) -> range:
    """Far above the ids that the kernel and FRR choose, and apart for each protocol number."""
    first = (1 << 30) + protocol * _IDS
    return range(first, first + _IDS)


class GroupTable:
    def __init__(
        self,
        netlink: Netlink,
        protocol: int,
        underlay: KernelUnderlay,
        to_move: Callable[[list[FibEntry]], set[FibEntry]],
        on_members: Callable[[Iterable[Nexthop], Iterable[Nexthop]], None],
    ) -> None:
        """`to_move` is given the groups that change, and returns those that get a new id.

        `on_members` is given a group's nexthops before and after each change.
        """
        self._to_move, self._on_members = to_move, on_members
        self._netlink, self._protocol, self._underlay = netlink, protocol, underlay
        self._ids = id_range(protocol)
        self._last_id = 0
        self._entries: dict[FibEntry, WeightedIds] = {}
        """The groups in the kernel, as the kernel lists them."""
        self._nexthops: dict[Nexthop, int] = {}
        self._users: defaultdict[Nexthop, int] = defaultdict(int)
        self._maybe_unused: dict[Nexthop, FibEntry | None] = {}
        """Each with the entry, if any, that inherits its count."""
        self._unclaimed: dict[int, NexthopObject] = {}
        """Of our protocol but unknown to us: an earlier run's."""
        self._adopted: dict[int, NexthopObject] = {}
        """Formerly unclaimed nexthops, which other unclaimed groups may still name."""
        self.errors = 0
        self.out_of_date = False
        """The last write had a group refused, which happens when our records are out of date."""
        self.interfaces: set[int] = set()
        self.too_wide: set[FibEntry] = set()
        """The groups that lack some members for want of room."""
        self.has_srv6 = False
        self.path_mtus: dict[FibEntry, int] = {}
        """The entries that have one."""

    def write(self, work: Mapping[FibEntry, Group | Binding]) -> dict[FibEntry, Reason]:
        """Returns the causes of failure. A group gets those of its members that the kernel takes."""
        causes: dict[FibEntry, Reason] = {}
        plans: dict[FibEntry, Weighted] = {}
        idle: dict[FibEntry, Nexthop] = {}
        new_mtus: dict[FibEntry, int] = {}
        for entry, wanted in work.items():
            try:
                plans[entry], omitted = plan_group(wanted, self._underlay)
            except Unsupported as error:
                causes[entry] = error.reason
                continue
            (self.too_wide.add if omitted else self.too_wide.discard)(entry)
            if (mtu := path_mtu(wanted)) or entry.mtu or entry in self.path_mtus:
                self.path_mtus[entry] = mtu
                if not mtu:
                    del self.path_mtus[entry]
                # Routes that are still moving are left to arrive first.
                if (mtu := route_mtu(wanted, self._underlay)) != entry.mtu and not entry.former:
                    new_mtus[entry] = mtu
            if member := idle_nexthop(wanted, self._underlay):
                idle[entry] = member
        known, protocol, resilient = self._nexthops, self._protocol, self._underlay.resilient
        missing = {nexthop: None for plan in plans.values() for nexthop in plan if nexthop not in known}
        missing.update(dict.fromkeys(set(idle.values()) - known.keys()))
        self.has_srv6 = self.has_srv6 or any(nexthop.segments for plan in plans.values() for nexthop in plan)
        self.interfaces.update(nexthop.interface for nexthop in missing)
        if mapped := {(it.interface, it.gateway) for it in missing if it.gateway.startswith(MAPPED)}:
            add_placeholders(mapped, protocol)
        made, unmade = self._create(missing, lambda id_, nexthop: create_nexthop(id_, protocol, nexthop))
        known.update(made)
        self._maybe_unused.update(dict.fromkeys(made.keys() & idle.values()))

        listed: dict[FibEntry, WeightedIds] = {}
        for entry, plan in plans.items():
            if unmade:
                for nexthop in unmade.keys() & plan.keys():
                    causes[entry] = Reason(ReasonCode.KERNEL_REFUSED, f"{nexthop}: {unmade[nexthop].reason}")
                    del plan[nexthop]
            if plan:
                member = idle.get(entry)
                plans[entry] = plan = with_idle_nexthop(plan, member if member in known else None)
                members = tuple([(known[nexthop], weight) for nexthop, weight in plan.items()])
                if members != self._entries.get(entry) or entry in new_mtus:
                    listed[entry] = members
        moving = self._to_move([entry for entry in listed if entry.id])
        moving.update(entry for entry in new_mtus if entry.id and not entry.routes_missing)
        replacing = {
            it: set_group(it.id, protocol, listed[it], new=False, resilient=resilient)
            for it in listed
            if it.id and it not in moving
        }
        refused = self._netlink.write(list(replacing.values()))
        self.errors += len(refused)
        created, failed = self._create(
            [entry for entry in listed if entry not in replacing],
            lambda id_, entry: set_group(id_, protocol, listed[entry], new=True, resilient=resilient),
        )
        failed.update((entry, refused[request]) for entry, request in replacing.items() if request in refused)
        self.out_of_date = bool(failed)
        for entry, members in listed.items():
            if entry in failed:
                causes[entry] = failed[entry].reason
                self._maybe_unused.update(dict.fromkeys(plans[entry]))
                continue
            if entry in moving:
                entry.former = FibEntry(entry.wanted, id=entry.id, nexthops=entry.nexthops)
                self._entries[entry.former], entry.nexthops = self._entries[entry], ()
            self._record(entry, created.get(entry, entry.id), members, plans[entry])
            entry.mtu = new_mtus.get(entry, entry.mtu)
        for entry, wanted in work.items():
            if isinstance(wanted, Binding) and wanted.policy and entry not in failed and entry in plans:
                self._track_counter(entry, wanted.policy)
        return causes

    def _track_counter(self, entry: FibEntry, policy: PolicyKey) -> None:
        """Former members stay in the counter until they are deleted. Another policy starts from zero."""
        counter = entry.counter if entry.counter and entry.counter.policy == policy else BsidCounter(policy)
        entry.counter = counter._replace(nexthops=tuple({*counter.nexthops, *self._counting(entry)}))

    def _counting(self, entry: FibEntry) -> tuple[int, ...]:
        known = self._nexthops
        return tuple(
            known[it] for it in entry.nexthops if it.action is NexthopAction.END_B6_ENCAPS and it in known
        )

    def _create(
        self, keys: Iterable[_Key], request: Callable[[int, _Key], bytes]
    ) -> tuple[dict[_Key, int], dict[_Key, KernelError]]:
        ids: dict[_Key, int] = {}
        failed: dict[_Key, KernelError] = {}
        pending = list(keys)
        while pending:
            numbers = range(self._last_id + 1, self._last_id + 1 + len(pending))
            self._last_id += len(pending)
            chosen = [self._ids[number % _IDS] for number in numbers]
            ids.update(zip(pending, chosen, strict=True))
            requests = list(map(request, chosen, pending))
            refused = self._netlink.write(requests)
            if not refused:
                break
            tried, pending = zip(pending, requests, strict=True), []
            for key, sent in tried:
                if refusal := refused.get(sent):
                    del ids[key]
                    if refusal.code == errno.EEXIST:
                        pending.append(key)
                    else:
                        failed[key] = refusal
        self.errors += len(failed)
        return ids, failed

    def _record(self, entry: FibEntry, identifier: int, members: WeightedIds, plan: Weighted) -> None:
        for nexthop in plan:
            self._users[nexthop] += 1
        for nexthop in entry.nexthops:
            self._users[nexthop] -= 1
            self._maybe_unused[nexthop] = entry
        self._on_members(entry.nexthops, plan)
        entry.id, entry.nexthops, entry.emptied = identifier, tuple(plan), False
        if identifier:
            self._entries[entry] = members
        else:
            self._entries.pop(entry, None)

    def release(self, entries: Iterable[FibEntry]) -> None:
        """Deletes these groups, then the nexthops that no group uses any more."""
        unused = []
        for entry in entries:
            self.too_wide.discard(entry)
            self.path_mtus.pop(entry, None)
            if entry.id:
                unused.append(entry.id)
                self._record(entry, 0, (), {})
        for nexthop, successor in self._maybe_unused.items():
            if not self._users[nexthop]:
                del self._users[nexthop]
                if successor and successor.id and successor.counter:
                    successor.counter = successor.counter.keeping(self._counting(successor), self._netlink)
                if identifier := self._nexthops.pop(nexthop, None):
                    unused.append(identifier)
        self._maybe_unused.clear()
        self._netlink.write(delete_nexthops(unused))

    def audit(self) -> list[FibEntry]:
        """Believes the kernel over our records, and returns the entries that need writing again."""
        held = {each.id: each for each in dump_objects(self._netlink, self._protocol.__eq__)}
        damaged, lost = [], set()
        idle = {number for nexthop, number in self._nexthops.items() if is_idle(nexthop, self._underlay)}
        for nexthop, identifier in list(self._nexthops.items()):
            found = held.get(identifier)
            if found and found.nexthop == nexthop._replace(copy=0):
                del held[identifier]
            else:
                del self._nexthops[nexthop]
                lost.add(identifier)
        for entry, members in list(self._entries.items()):
            found = held.pop(entry.id, None)
            if found is None:
                self._record(entry, 0, (), {})
                entry.routes_missing = True
            elif found.weighted_ids == members and lost.isdisjoint(member for member, _ in members):
                continue
            else:
                self._entries[entry] = found.weighted_ids
                entry.emptied = all(member in idle for member, _ in found.weighted_ids)
            damaged.append(entry)
        self._unclaimed = held
        if not self._last_id:
            self._last_id = max((each - self._ids[0] for each in held if each in self._ids), default=0)
        return damaged

    def adopt(self, entry: FibEntry, identifier: int, mtu: int) -> None:
        """Makes an unclaimed group this entry's, if it and its routes' MTU are already what is wanted.

        Where only the tags differ, the next write replaces the members.
        """
        group = self._unclaimed.get(identifier)
        try:
            plan = plan_group(entry.wanted, self._underlay).weights
        except Unsupported:
            return
        plan = with_idle_nexthop(plan, idle_nexthop(entry.wanted, self._underlay))
        if (
            group is None
            or mtu != route_mtu(entry.wanted, self._underlay)
            or len(group.weighted_ids) != len(plan)
            or group.resilient != self._underlay.resilient
        ):
            return
        unmatched, found = dict(plan), {}
        for member, weight in group.weighted_ids:
            held = self._adopted.get(member) or self._unclaimed.get(member)
            content = held.nexthop.untagged if held and held.nexthop else None
            match = next((it for it in unmatched if it.untagged == content and plan[it] == weight), None)
            if match is None:
                return
            del unmatched[match]
            if held and held.nexthop and held.nexthop.tag == match.tag:
                found[match] = member
        for nexthop, member in found.items():
            if nexthop not in self._nexthops and member in self._unclaimed:
                self._nexthops[nexthop] = member
                self._adopted[member] = self._unclaimed.pop(member)
                self.interfaces.add(nexthop.interface)
        del self._unclaimed[identifier]
        entry.mtu = mtu
        self._record(entry, identifier, group.weighted_ids, plan)

    def sweep(self) -> None:
        """Deletes the groups that nobody adopted, and then the nexthops."""
        unclaimed = sorted(self._unclaimed.values(), key=lambda each: not each.weighted_ids)
        self._unclaimed, self._adopted = {}, {}
        self._netlink.write(delete_nexthops(each.id for each in unclaimed))

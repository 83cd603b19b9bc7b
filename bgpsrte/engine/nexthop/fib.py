"""Turns best paths into routes for the data plane: with their service labels, spread over several next hops
where multipath is on, and without the routes that would break the underlay."""

from collections.abc import Iterator, Sequence
from ipaddress import IPv6Address
from typing import cast

from bgpsrte.engine.forwarding import MAIN_TABLE, Changes, Group, Routes, Service
from bgpsrte.engine.nexthop.addresses import MAIN_TABLES
from bgpsrte.engine.nexthop.resolution import Forward
from bgpsrte.engine.nexthop.table import NextHop, NextHopTable
from bgpsrte.engine.policy.segment_list import spread
from bgpsrte.engine.reasons import Reason, ReasonCode
from bgpsrte.engine.rib.path import Path, TableKey, equally_good, ranks_of
from bgpsrte.engine.rib.table import Selected, Tables
from bgpsrte.wire.family import Afi, Prefix, Safi
from bgpsrte.wire.routes import ROUTE_SAFIS

WOULD_LOOP = Reason(
    ReasonCode.WOULD_LOOP, "it covers the first SID that it is sent to, so its packets would loop"
)
WOULD_LOOP_INDIRECTLY = Reason(
    ReasonCode.WOULD_LOOP, "it covers the first SID of a route that covers its own, so packets would loop"
)
WOULD_DISPLACE = Reason(
    ReasonCode.WOULD_DISPLACE, "it would displace the underlay's route to a next hop or a first SID"
)
IS_OWN_NEXT_HOP = Reason(ReasonCode.WOULD_DISPLACE, "it is its own next hop, which the underlay must route")


class MultipathGroup:
    """A group that shares traffic evenly among several next hops."""

    __slots__ = ("group", "id", "next_hops", "routes")

    def __init__(self, number: int, next_hops: tuple[NextHop, ...]) -> None:
        self.id = number
        self.next_hops = next_hops
        """The best path's comes first."""
        self.routes = 0
        self.group: Group | None = None


class Fib:
    def __init__(self, tables: Tables, next_hops: NextHopTable) -> None:
        self._tables = tables
        self._next_hops = next_hops
        self._addresses = next_hops.inputs.addresses
        self.withheld: dict[Afi, dict[Prefix, Reason]] = {afi: {} for afi in MAIN_TABLES}
        """Routes of the main table that are not installed."""
        self._covering: dict[Afi, dict[Prefix, None]] = {afi: {} for afi in MAIN_TABLES}
        """Routes of the main table that cover a tracked address."""
        self._encapsulating: set[Prefix] = set()
        """The IPv6 ones among them that are sent to a SID, and so could be part of a loop."""
        self.multipath_by_id: dict[int, MultipathGroup] = {}
        self._multipath_by_key: dict[tuple[NextHop, ...], MultipathGroup] = {}
        self._multipath_by_next_hop: dict[NextHop, set[MultipathGroup]] = {}
        self._multipath_routes: dict[TableKey, dict[Prefix, MultipathGroup]] = {}
        self._marked: set[MultipathGroup] = set()

    def used_paths(self, paths: Sequence[Path], prefix: Prefix) -> list[Path]:
        """Those of a prefix's paths, best first, that carry its traffic: one for each next hop."""
        most, by_id = self._next_hops.inputs.config.maximum_paths, self._next_hops.by_id
        best = by_id.get(paths[0].next_hop_id)
        if not best or not best.group:
            return []
        used = {best: paths[0]}
        if most > 1 and len(paths) > 1 and best.group.members:
            for path in equally_good(ranks_of(paths, prefix), paths[0]):
                other = by_id[path.next_hop_id]
                # The interior cost says nothing about a policy's path.
                is_equal = other.metric == best.metric or (other.policy and best.policy)
                if is_equal and other.group and other.group.members and len(used) < most:
                    used.setdefault(other, path)
        return list(used.values())

    def shared_routes(self, next_hop: NextHop) -> int:
        """How many routes use it beside their best path."""
        groups = self._multipath_by_next_hop.get(next_hop, ())
        return sum(each.routes for each in groups if each.next_hops[0] is not next_hop)

    def mark(self, number: int) -> None:
        if multipath := self.multipath_by_id.get(number):
            self._marked.add(multipath)

    def refuse(self, multipath: MultipathGroup, cause: Reason, now: float) -> None:
        """The kernel has refused the group. Until it is tried again it serves its first next hop alone."""
        if (group := multipath.group) and group == self._combined(multipath, multipath.next_hops[:1]):
            self._next_hops.refuse(multipath.next_hops[0], cause, now)
        elif group:
            self._next_hops.inputs.refusals.add(multipath.id, group, cause, now)
            self._marked.add(multipath)

    def settle(self, changed: Sequence[NextHop], changes: Changes) -> None:
        """Takes the next hops whose group has changed."""
        selections = self._tables.settle(ROUTE_SAFIS)
        rejudged = self._withhold(changed, selections)
        for next_hop in changed:
            self._marked.update(self._multipath_by_next_hop.get(next_hop, ()))
        for key, selected in selections:
            if key.safi is Safi.UNICAST:
                by_path = cast("dict[Path | None, list[Prefix]]", selected)
                if key.vrf is None and (pending := rejudged.get(key.afi)):
                    pending.difference_update(*by_path.values())
                self._add_routes(key, by_path, changes.routes)
        for afi, pending in rejudged.items():
            for prefix in sorted(pending):
                if paths := self._tables.paths(MAIN_TABLES[afi], prefix):
                    self._add_routes(MAIN_TABLES[afi], {paths[0]: [prefix]}, changes.routes)
        self._next_hops.flows.copy_routes(changes, self._first_next_hop)
        if self._marked:
            self._settle_multipath(changes)

    def _first_next_hop(self, group: int) -> int:
        return self.multipath_by_id[group].next_hops[0].id if group in self.multipath_by_id else group

    def _add_routes(self, key: TableKey, selected: dict[Path | None, list[Prefix]], to: list[Routes]) -> None:
        table, afi, by_id = MAIN_TABLE if key.vrf is None else key.vrf, key.afi, self._next_hops.by_id
        withheld = self.withheld[afi].keys() if key.vrf is None else None
        is_multipath = self._next_hops.inputs.config.maximum_paths > 1
        for path, prefixes in selected.items():
            if self._multipath_routes:
                self._leave_multipath(key, prefixes)
            if not path or not (next_hop := by_id.get(path.next_hop_id)) or not (group := next_hop.group):
                to.append(Routes(table, afi, None, prefixes))
                continue
            if withheld and (out := withheld & prefixes):
                to.append(Routes(table, afi, None, sorted(out)))
                if not (prefixes := [prefix for prefix in prefixes if prefix not in out]):
                    continue
            if is_multipath:
                to += self._multipath(key, prefixes)
            else:
                services = path.services(prefixes) if group.takes_services else ()
                to.append(tuple.__new__(Routes, (table, afi, group.id, prefixes, services)))

    def _multipath(self, key: TableKey, prefixes: list[Prefix]) -> list[Routes]:
        by_paths: dict[tuple[Path, ...], list[Prefix]] = {}
        for prefix in prefixes:
            used = self.used_paths(self._tables.paths(key, prefix), prefix)
            by_paths.setdefault(tuple(used), []).append(prefix)
        return [self._spread(key, used, alike) for used, alike in by_paths.items()]

    def _spread(self, key: TableKey, used: Sequence[Path], prefixes: list[Prefix]) -> Routes:
        next_hops = tuple(self._next_hops.by_id[path.next_hop_id] for path in used)
        number = next_hops[0].id
        if len(used) > 1:
            if (multipath := self._multipath_by_key.get(next_hops)) is None:
                multipath = MultipathGroup(next(self._next_hops.group_ids), next_hops)
                self._multipath_by_key[next_hops] = self.multipath_by_id[multipath.id] = multipath
                for next_hop in next_hops:
                    self._multipath_by_next_hop.setdefault(next_hop, set()).add(multipath)
                self._marked.add(multipath)
            multipath.routes += len(prefixes)
            self._multipath_routes.setdefault(key, {}).update(dict.fromkeys(prefixes, multipath))
            number = multipath.id
        services: list[Service] = []
        if any(next_hop.key.depth for next_hop in next_hops):
            services = [sum(parts, ()) for parts in zip(*(p.services(prefixes) for p in used), strict=True)]
        return Routes(MAIN_TABLE if key.vrf is None else key.vrf, key.afi, number, prefixes, services)

    def _leave_multipath(self, key: TableKey, prefixes: list[Prefix]) -> None:
        if routes := self._multipath_routes.get(key):
            for multipath in filter(None, (routes.pop(prefix, None) for prefix in prefixes)):
                multipath.routes -= 1
                if not multipath.routes:
                    self._marked.add(multipath)
            if not routes:
                del self._multipath_routes[key]

    def _settle_multipath(self, changes: Changes) -> None:
        for multipath in sorted(self._marked, key=lambda each: each.id):
            if multipath.routes:
                group = self._combined(multipath, multipath.next_hops)
                if self._next_hops.inputs.refusals.reason(group):
                    group = self._combined(multipath, multipath.next_hops[:1])
                if group != multipath.group:
                    multipath.group = group
                    changes.groups.append(group)
                continue
            del self._multipath_by_key[multipath.next_hops], self.multipath_by_id[multipath.id]
            for next_hop in multipath.next_hops:
                self._multipath_by_next_hop[next_hop].remove(multipath)
                if not self._multipath_by_next_hop[next_hop]:
                    del self._multipath_by_next_hop[next_hop]
            if multipath.group:
                changes.released.append(multipath.id)
        self._marked.clear()

    @staticmethod
    def _combined(multipath: MultipathGroup, next_hops: tuple[NextHop, ...]) -> Group:
        """Each next hop's members take their own part of a route's services."""
        branches, start = [], 0
        for next_hop in next_hops:
            service, start = range(start, start + next_hop.key.depth), start + next_hop.key.depth
            members = next_hop.step.members if next_hop.step else ()
            branches.append((1, [member._replace(service=service) for member in members]))
        first, takes_services = next_hops[0], any(each.key.depth for each in multipath.next_hops)
        return Group(multipath.id, first.key.afi, spread(branches), first.policy, takes_services)

    def _withhold(
        self, changed: Sequence[NextHop], selections: Sequence[tuple[TableKey, Selected]]
    ) -> dict[Afi, set[Prefix]]:
        """Judges the covering routes that may have changed. Returns those whose verdict did."""
        self._addresses.release_unused()
        doubted, self._addresses.changed = self._addresses.changed, set()
        for afi, covering in self._covering.items():
            if not covering:
                continue
            paths = [path for each in changed if each.key.afi is afi for path in each.paths]
            doubted.update((afi, prefix) for path in paths for prefix in covering.keys() & path.nlri.keys())
            for key, selected in selections:
                if key == MAIN_TABLES[afi]:
                    doubted.update((afi, p) for nlri in selected.values() for p in covering.keys() & nlri)
        if doubted:
            doubted.update((Afi.IPV6, prefix) for prefix in self._encapsulating)
        rejudged: dict[Afi, set[Prefix]] = {}
        for afi, prefix in doubted:
            before, reason = self.withheld[afi].pop(prefix, None), self._why_withheld(afi, prefix)
            if reason:
                self.withheld[afi][prefix] = reason
            if bool(before) != bool(reason):
                rejudged.setdefault(afi, set()).add(prefix)
        return rejudged

    def _why_withheld(self, afi: Afi, prefix: Prefix) -> Reason | None:
        self._covering[afi].pop(prefix, None)
        if afi is Afi.IPV6:
            self._encapsulating.discard(prefix)
        paths = self._tables.paths(MAIN_TABLES[afi], prefix)
        if not paths or prefix not in self._addresses.covering[afi]:
            return None
        self._covering[afi][prefix] = None
        if afi is Afi.IPV6 and any(self._first_sids(prefix)):
            self._encapsulating.add(prefix)
            if reason := self._why_looping(prefix):
                return reason
        if self._next_hops.inputs.network.underlay.assumed:
            return None
        if prefix in self._addresses.routed[afi]:
            return WOULD_DISPLACE
        next_hop = self._next_hops.by_id.get(paths[0].next_hop_id)
        resolution = next_hop.step.resolution if next_hop and next_hop.step and not next_hop.policy else None
        if next_hop and isinstance(resolution, Forward) and not resolution.via:
            address = next_hop.key.address
            if prefix == bytes((address.max_prefixlen,)) + address.packed:
                return IS_OWN_NEXT_HOP
        return None

    def _why_looping(self, start: Prefix) -> Reason | None:
        """Linux routes a first SID through our routes too, unless the underlay's is longer."""
        reached, reason = {start}, WOULD_LOOP
        frontier = [start]
        while frontier:
            sids = {sid for prefix in frontier for sid in self._first_sids(prefix)}
            catching = {prefix for sid in sids for prefix, _ in self._addresses.covering_routes(sid)}
            if start in catching:
                return reason
            frontier, reason = list(catching - reached), WOULD_LOOP_INDIRECTLY
            reached |= catching
        return None

    def _first_sids(self, prefix: Prefix) -> Iterator[IPv6Address]:
        for path in self.used_paths(self._tables.paths(MAIN_TABLES[Afi.IPV6], prefix), prefix):
            next_hop = self._next_hops.by_id[path.next_hop_id]
            if next_hop.step:
                for member in next_hop.step.members:
                    if sid := member.sids[0] if member.sids else next_hop.key.sid:
                        yield sid

"""Our IP routes and our label routes in the kernel."""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import groupby
from operator import iadd, itemgetter, mul

from bgpsrte.dataplane.interface import Options
from bgpsrte.dataplane.linux.desired import FibEntry, FibSettings, FibSnapshot, RouteWrite, by_group
from bgpsrte.dataplane.linux.members import Unsupported, label_paths
from bgpsrte.dataplane.linux.netlink import HEADER, U32, KernelError, Netlink
from bgpsrte.dataplane.linux.nexthop import Nexthop
from bgpsrte.dataplane.linux.route import (
    ALREADY_SO,
    FAMILIES,
    RouteKey,
    RouteTemplate,
    delete_labels,
    dump_labels,
    dump_routes,
    set_label,
    unpack_route,
)
from bgpsrte.dataplane.linux.underlay import KernelUnderlay
from bgpsrte.dataplane.linux.vrf import VrfRoutes
from bgpsrte.engine.forwarding import Binding, Group
from bgpsrte.engine.reasons import Reason
from bgpsrte.wire.family import Afi, Prefix

_MOST_AT_ONCE = 1 << 16
_TABLE_OF = itemgetter(1, 2)


class RouteTable:
    def __init__(self, netlink: Netlink, underlay: KernelUnderlay, settings: FibSettings) -> None:
        self._netlink, self._underlay, self._settings = netlink, underlay, settings
        self._template = functools.lru_cache(maxsize=1 << 12)(self._make_template)
        self.vrfs = VrfRoutes(underlay)
        self.refused: dict[RouteKey, Reason] = {}
        self.errors = 0

    def configure(self, settings: FibSettings) -> None:
        """Routes of another metric are moved by the audit that comes with such a change."""
        if settings != self._settings:
            self._settings = settings
            self._underlay.options = self._underlay.options._replace(metric=settings.metric)
            self._template.cache_clear()
            self.send(self.vrfs.set_defaults(settings.default_tables))

    def _make_template(self, add: bool, table: int, afi: Afi, mtu: int = 0) -> RouteTemplate:
        return RouteTemplate(add, table, afi, self._underlay.options, mtu=mtu)

    def _overruled(self, table: int, afi: Afi, prefixes: Sequence[Prefix]) -> set[Prefix]:
        """Those that must not be in the kernel, where our metric might beat a connected or static route."""
        if (flow_table := self._settings.flow_table(table)) and flow_table.is_class:
            table = flow_table.home
        if table in self._settings.refused_tables:
            return set(prefixes)
        tables = self._underlay.tables
        connected = tables.connected.get((table, afi))
        overruled = connected.intersection(prefixes) if connected else set()
        if not self._settings.override_static and (static := tables.static.get((table, afi))):
            overruled |= static.intersection(prefixes)
        return overruled

    def write(self, steps: Sequence[RouteWrite]) -> None:
        for (table, afi), alike in groupby(steps, _TABLE_OF):
            adds, _, _, entries, runs = zip(*alike, strict=True)
            prefixes: list[Prefix] = functools.reduce(iadd, runs, [])
            overruled = self._overruled(table, afi, prefixes)
            if len(prefixes) < _MOST_AT_ONCE and all(adds) and not (overruled or self.refused):
                ids = [U32.pack(it.id) for it in entries if it.id and not (it.emptied or it.former or it.mtu)]
                if len(ids) == len(entries):
                    template = self._template(True, table, afi)
                    joined = template.joined_requests(prefixes, b"".join(map(mul, ids, map(len, runs))))
                    self._note(self._netlink.write_joined(joined, template.size))
                    continue
            requests: list[bytes] = []
            for add, entry, run in zip(adds, entries, runs, strict=True):
                requests += self._requests(add, table, afi, entry, run, overruled)
                if len(requests) >= _MOST_AT_ONCE:
                    self.send(requests)
                    requests = []
            self.send(requests)

    def _requests(
        self,
        add: bool,
        table: int,
        afi: Afi,
        entry: FibEntry,
        prefixes: Sequence[Prefix],
        overruled: set[Prefix],
    ) -> list[bytes]:
        if not entry.id or entry.emptied:
            entry.routes_missing |= add
            add = False
        if not entry.id:
            return []
        delete = self._template(False, table, afi).requests
        if add:
            for prefix in prefixes if self.refused else ():
                self.refused.pop(RouteKey(table, afi, prefix), None)
            written = [prefix for prefix in prefixes if prefix not in overruled]
            requests = delete(overruled.intersection(prefixes), entry.id)
            requests += self._template(True, table, afi, entry.mtu).requests(written, entry.id)
        else:
            requests = delete(prefixes, entry.id)
        if entry.former and entry.former.id:
            requests += delete(prefixes, entry.former.id)
        return requests

    def send(self, requests: list[bytes]) -> None:
        self._note(self._netlink.write(requests))

    def _note(self, refusals: Mapping[bytes, KernelError]) -> None:
        for request, refusal in refusals.items():
            if refusal.code not in ALREADY_SO:
                self.refused[unpack_route(request[HEADER.size :])[0]] = refusal.reason
                self.errors += 1

    def audit(
        self, snapshot: FibSnapshot, adopt: Callable[[FibEntry, int, int], None]
    ) -> tuple[list[RouteWrite], list[bytes]]:
        """Reads our routes back. Returns the steps that add the missing, and requests that delete the rest.

        An entry without a group is offered each group that its routes are found to use. A dump repeats IPv6
        routes when the table grows meanwhile, so a route that was found right may be found again.
        """
        bound = {entry.place: entry for entry in snapshot.bindings}
        protocol, metric = self._underlay.options
        offered: set[tuple[FibEntry, int]] = set()
        right: defaultdict[tuple[int, Afi, int], set[Prefix]] = defaultdict(set)
        stale: list[bytes] = []
        for afi in FAMILIES:
            for place, route in map(unpack_route, dump_routes(self._netlink, afi, protocol)):
                missing, prefix = snapshot.routes.get(place[:2], {}), place.prefix
                kept = right[place.table, afi, route.nexthop_id]
                if not route.nexthop_id and self.vrfs.owns(place, route):
                    continue
                if route.metric == metric and not self._overruled(place.table, afi, (prefix,)):
                    if prefix in kept:
                        continue
                    entry = bound.get(place) or (
                        snapshot.groups[missing[prefix]] if prefix in missing else None
                    )
                    if entry and not entry.id and (entry, route.nexthop_id) not in offered:
                        offered.add((entry, route.nexthop_id))
                        adopt(entry, route.nexthop_id, route.mtu)
                    if entry and entry.id and entry.id == route.nexthop_id:
                        missing.pop(prefix, None)
                        kept.add(prefix)
                        continue
                options = Options(protocol, route.metric)
                stale += RouteTemplate(False, place.table, afi, options).requests([prefix], route.nexthop_id)
        steps: list[RouteWrite] = [
            (True, table, afi, snapshot.groups[group], prefixes)
            for (table, afi), missing in snapshot.routes.items()
            for group, prefixes in by_group(missing.items()).items()
        ]
        return steps, stale


class LabelTable:
    def __init__(self, netlink: Netlink, protocol: int, underlay: KernelUnderlay) -> None:
        self._netlink, self._protocol, self._underlay = netlink, protocol, underlay
        self._entries: dict[int, FibEntry] = {}
        self._held: dict[int, tuple[Nexthop, ...]] = {}
        """The labels of our protocol. Only these are ever replaced or deleted."""
        self.errors = 0
        self.interfaces: set[int] = set()

    def write(self, work: Mapping[FibEntry, Group | Binding]) -> dict[FibEntry, Reason]:
        """Returns the causes of failure."""
        causes: dict[FibEntry, Reason] = {}
        requests: dict[bytes, tuple[int, tuple[Nexthop, ...]]] = {}
        for entry, wanted in work.items():
            assert isinstance(wanted, Binding) and isinstance(wanted.sid, int)
            label = wanted.sid
            self._entries[label] = entry
            try:
                paths = label_paths(wanted, self._underlay)
            except Unsupported as error:
                causes[entry] = error.reason
                continue
            self.interfaces.update(path.interface for path in paths)
            if paths != self._held.get(label):
                requests[set_label(label, self._protocol, paths, new=label not in self._held)] = label, paths
        refused = self._netlink.write(list(requests))
        self.errors += len(refused)
        for request, (label, paths) in requests.items():
            if request in refused:
                causes[self._entries[label]] = refused[request].reason
            else:
                self._held[label] = paths
        return causes

    def release(self, entries: Iterable[FibEntry]) -> None:
        labels = [it.label for it in entries if it.label is not None and self._entries.get(it.label) is it]
        self._delete(labels)

    def _delete(self, labels: Iterable[int]) -> None:
        unused = []
        for label in labels:
            self._entries.pop(label, None)
            if self._held.pop(label, None) and label not in self._underlay.tables.labels:
                unused.append(label)
        self._netlink.write(delete_labels(unused, self._protocol))

    def audit(self) -> list[FibEntry]:
        """Believes the kernel over our records, and returns the entries that need writing again."""
        recorded, found = self._held, dump_labels(self._netlink)
        self._held = {
            label: route.paths for label, route in found.items() if route.protocol == self._protocol
        }
        return [it for label, it in self._entries.items() if self._held.get(label) != recorded.get(label)]

    def sweep(self) -> None:
        """Deletes the labels of our protocol that nobody wants."""
        self._delete(self._held.keys() - self._entries.keys())

"""The tables of paths, and the import of VPN routes into VRFs.

Unicast and labelled unicast compete in one table, since they fill the same kernel table. Each route
distinguisher has a table of its own, and a VRF selects again among all the paths that it imports.
"""

from collections.abc import Collection, Iterable, KeysView, Sequence
from operator import attrgetter

from bgpsrte.engine.rib.path import (
    NO_MED,
    Path,
    TableKey,
    best_first,
    table_key,
    with_path,
    without_path,
)
from bgpsrte.engine.settings import Vrf
from bgpsrte.wire.family import Family, Safi
from bgpsrte.wire.routes import MED, PackedAttributes
from bgpsrte.wire.update import Nlri, RouteTarget

Selected = dict[Path | None, list[Nlri]]
"""NLRI under their best path, or under None when the last has gone."""

_SENDER = attrgetter("sender")
_MED_VALUE = slice(MED.start + 4, MED.stop)


class Table:
    """The paths of each NLRI, best first.

    The NLRI of one UPDATE mostly share one tuple of them. Those that do have the same attributes in each
    path, because a new announcement always brings a new tuple. So one comparison serves them all.
    """

    __slots__ = ("_changed", "_counts", "_fresh", "_misranked", "entries", "reports_losers", "watched")

    def __init__(self, *, counts: bool) -> None:
        self.entries: dict[Nlri, tuple[Path, ...]] = {}
        self.watched: KeysView[Nlri] | None = None
        self.reports_losers = False
        """`settle` also gives NLRI whose best path stayed while another changed, as multipath needs."""
        self._counts = int(counts)
        """Whether winning here counts in `Path.best_for`; a VRF's table would count a route twice."""
        self._fresh: Selected = {}
        """NLRI that had no path before, the bulk of a first feed."""
        self._changed: dict[Nlri, None] = {}
        self._misranked: set[Nlri] = set()

    def add(self, path: Path, nlri: Iterable[Nlri]) -> list[tuple[Path, Nlri]]:
        """The NLRI are distinct and have the same attributes. Returns the paths that this one replaced."""
        alone: tuple[Path, ...] = (path,)  # mypyc would copy a tuple of fixed length, and so break `is`.
        entries, fresh, replaced = self.entries, [], []
        before = None
        for item in nlri:
            paths = entries.setdefault(item, alone)
            if paths is alone:
                fresh.append(item)
                continue
            if paths is not before:
                before, best = paths, paths[0]
                old = None if len(paths) == 1 and best.sender != path.sender else path_of(paths, path.sender)
                after = None if old else with_path(paths, path, item)
                wins = bool(after and after[0] is path)
                is_news = self.reports_losers or (wins and not _forward_alike(path, best))
            if after is None:
                self._set(item, paths, best_first((*(p for p in paths if p is not old), path), item))
                if old is path:
                    self._changed[item] = None  # Its labels may differ.
                elif old:
                    replaced.append((old, item))
                continue
            entries[item] = after
            if wins:
                best.best_for -= self._counts
                path.best_for += self._counts
            if is_news:
                self._changed[item] = None
        if fresh:
            path.best_for += len(fresh) * self._counts
            if (earlier := self._fresh.setdefault(path, fresh)) is not fresh:
                earlier += fresh
        return replaced

    def remove(self, path: Path, nlri: Iterable[Nlri]) -> None:
        before = None
        for item in nlri:
            if (paths := self.entries[item]) is not before:
                before, (left, ordered) = paths, without_path(paths, path)
            self._set(item, paths, left if ordered else best_first(left, item))

    def _set(self, item: Nlri, before: tuple[Path, ...], after: tuple[Path, ...]) -> None:
        old = before[0]
        old.best_for -= self._counts
        if after:
            self.entries[item] = after
            new = after[0]
            new.best_for += self._counts
            if (new is old or _forward_alike(new, old)) and not self.reports_losers:
                return
        else:
            del self.entries[item]
        self._changed[item] = None

    def rerank(self, nlri: Iterable[Nlri]) -> None:
        """The rank of one of their paths has changed."""
        self._misranked.update(item for item in nlri if len(self.entries[item]) > 1)

    def report(self, nlri: Iterable[Nlri]) -> None:
        """Has `settle` give these even if their best path stays."""
        self._changed.update(dict.fromkeys(nlri))

    def settle(self) -> Selected:
        """What has changed since the last call. A path that is given may since have passed to an equal."""
        entries = self.entries
        for item in self._misranked:
            if paths := entries.get(item):
                self._set(item, paths, best_first(paths, item))
        selected, changed = self._fresh, self._changed
        self._fresh, self._changed, self._misranked = {}, {}, set()
        if not changed:
            return selected
        selected = {path: [item for item in nlri if item not in changed] for path, nlri in selected.items()}
        for item in changed:
            paths = entries.get(item)
            selected.setdefault(paths[0] if paths else None, []).append(item)
        return {path: nlri for path, nlri in selected.items() if nlri}


def _forward_alike(one: Path, other: Path) -> bool:
    """As the same route from two reflectors does."""
    return 0 != one.next_hop_id == other.next_hop_id and not (one.labels or other.labels)


def path_of(paths: tuple[Path, ...], sender: object) -> Path | None:
    senders = list(map(_SENDER, paths))
    return paths[senders.index(sender)] if sender in senders else None


class Tables:
    def __init__(self) -> None:
        self.by_key: dict[TableKey, Table] = {}
        self.watched: dict[TableKey, KeysView[Nlri]] = {}
        self.touched: set[tuple[TableKey, Nlri]] = set()
        """The watched NLRI that have gained or lost a path. Whoever watches them clears this."""
        self._multipath = False
        self._importers: dict[RouteTarget, list[int]] = {}
        self._unsettled: dict[TableKey, Table] = {}

    def paths(self, key: TableKey, nlri: Nlri) -> tuple[Path, ...]:
        """Best first."""
        table = self.by_key.get(key)
        return table.entries.get(nlri, ()) if table else ()

    def imports(self, path: Path) -> tuple[int, ...]:
        if path.advertisement.rd is None:
            return ()
        targets = path.advertisement.attributes.route_targets
        return tuple(sorted({table for target in targets for table in self._importers.get(target, ())}))

    def add(
        self, path: Path, nlri: Sequence[Nlri], packed: PackedAttributes, labels: Sequence[tuple[int, ...]]
    ) -> list[tuple[Path, Nlri]]:
        """Takes each NLRI's labels too, if the family has any. Returns the paths that this one replaced."""
        own = path.nlri
        before = len(own)
        for item in nlri:
            own[item] = packed
        routes: Collection[Nlri] = nlri if len(own) - before == len(nlri) else dict.fromkeys(nlri)
        if path.labels is not None:
            path.labels.update(zip(nlri, labels, strict=True))
        if not path.has_med and packed[_MED_VALUE] != NO_MED:
            path.has_med = True
        replaced = self._own(path, nlri).add(path, routes)
        for other, item in replaced:
            for table in self._importing(other):
                table.remove(other, (item,))
            _forget(other, (item,))
        if path.imports:
            for table in self._importing(path):
                table.add(path, routes)
        return replaced

    def remove(self, path: Path, nlri: Collection[Nlri]) -> None:
        for table in (self._own(path, nlri), *self._importing(path)):
            table.remove(path, nlri)
        _forget(path, nlri)

    def rerank(self, path: Path) -> None:
        for table in (self._own(path), *self._importing(path)):
            table.rerank(path.nlri)

    def report(self, path: Path) -> None:
        for table in (self._own(path), *self._importing(path)):
            table.report(path.nlri)

    def set_multipath(self, multipath: bool) -> None:
        """Has every route reported again."""
        self._multipath = multipath
        for key, table in self.by_key.items():
            if key.safi is Safi.UNICAST:
                table.reports_losers = multipath
                self._open(key).report(table.entries)

    def set_vrfs(self, vrfs: Sequence[Vrf], paths: Iterable[Path]) -> list[Path]:
        """Returns the paths whose imports changed."""
        self._importers = {}
        for vrf in vrfs:
            for target in vrf.import_targets:
                self._importers.setdefault(target, []).append(vrf.table)
        moved = [path for path in paths if self.imports(path) != path.imports]
        for path in moved:
            for table in self._importing(path):
                table.remove(path, path.nlri)
            path.imports = self.imports(path)
            for table in self._importing(path):
                for item in path.nlri:
                    table.add(path, (item,))
        return moved

    def is_unsettled(self, family: Family) -> bool:
        return table_key(family) in self._unsettled

    def settle(self, safis: Collection[Safi]) -> list[tuple[TableKey, Selected]]:
        settled = []
        for key in list(self._unsettled):
            if key.safi in safis:
                table = self._unsettled.pop(key)
                if not table.entries:
                    del self.by_key[key]
                settled.append((key, table.settle()))
        return settled

    def _own(self, path: Path, touched: Collection[Nlri] = ()) -> Table:
        table = self._unsettled.get(path.table) or self._open(path.table)
        if (watched := table.watched) and not watched.isdisjoint(touched):
            self.touched.update((path.table, item) for item in touched if item in watched)
        return table

    def _importing(self, path: Path) -> list[Table]:
        afi = path.advertisement.family.afi
        return [self._open(TableKey(afi, Safi.UNICAST, vrf=vrf)) for vrf in path.imports]

    def _open(self, key: TableKey) -> Table:
        table = self._unsettled.get(key)
        if table is None:
            if (table := self.by_key.get(key)) is None:
                table = self.by_key[key] = Table(counts=key.vrf is None)
                table.reports_losers = self._multipath and key.safi is Safi.UNICAST
                table.watched = self.watched.get(key)
            self._unsettled[key] = table
        return table


def _forget(path: Path, nlri: Iterable[Nlri]) -> None:
    for item in nlri:
        del path.nlri[item]
        if path.labels:
            del path.labels[item]

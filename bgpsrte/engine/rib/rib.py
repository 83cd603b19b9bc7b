"""Applies what sessions say to the tables: UPDATEs, their errors, session loss and stale paths."""

from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence

from bgpsrte.engine.events import (
    Event,
    FsmState,
    Neighbors,
    RefreshMarker,
    Session,
    SessionDown,
    SessionFailed,
    SessionUp,
    StateChanged,
    Updates,
    why_closed,
)
from bgpsrte.engine.reasons import Reason, ReasonCode
from bgpsrte.engine.rib.acceptance import objection
from bgpsrte.engine.rib.path import Path, sender_of, table_key
from bgpsrte.engine.rib.peer import Peer, PeerDown, PeerNotice, PeerUp, PurgeCause, Refused, StaleRemoved
from bgpsrte.engine.rib.table import Tables, path_of
from bgpsrte.engine.settings import BgpConfig
from bgpsrte.wire.decoder import UpdateDecoder
from bgpsrte.wire.family import Family, IPAddress, Safi
from bgpsrte.wire.nlri import NlriCodec, refusal_of
from bgpsrte.wire.routes import ROUTE_SAFIS, PackedAttributes, Reading, RouteReader, Run, runs_of
from bgpsrte.wire.update import (
    Action,
    Advertisement,
    Cause,
    Nlri,
    Refusal,
    Update,
    Withdrawal,
    treat_as_withdraw,
)

_LIMIT_NAMES = {Safi.SR_POLICY: "candidate_paths_per_peer", Safi.LINK_STATE: "link_state_per_peer"}
_LIMIT_OF = {family: _LIMIT_NAMES.get(family.safi, "routes_per_peer") for family in Family}
_SHARING_LIMIT = {name: [f for f in Family if _LIMIT_OF[f] == name] for name in _LIMIT_OF.values()}
_MOST_IDLE_RANGE_PEERS = 1000
REMOVALS_PER_STEP = 4000
"""How many routes of a lost peer one step removes before UPDATEs get their turn again."""


class Rib:
    def __init__(self, on_route: Callable[[Path], None]) -> None:
        """`on_route` gets each new path of a route before any table does, to give it its rank."""
        self._on_route = on_route
        self.config = BgpConfig()
        self.peers: dict[IPAddress, Peer] = {}
        self.ranges = Neighbors(()).ranges
        self.tables = Tables()
        # Since the engine last took them:
        self.notices: list[PeerNotice] = []
        self.resets: list[Refused] = []
        self.emptied: list[Path] = []
        self._expiring: dict[Peer, None] = {}
        """The peers that have, or had, stale paths."""
        self._departing: list[tuple[Path, list[Nlri]]] = []
        """Departed paths, each with what is left to remove once that has begun."""
        self._near_route_limit = False
        """The UPDATEs in hand could reach their peer's limit of routes."""

    def configure(self, config: BgpConfig, now: float) -> list[Path]:
        """Returns the paths whose VRFs changed."""
        before, self.config = self.config, config
        if (before.lenient, before.limits) != (config.lenient, config.limits):
            for peer in self.peers.values():
                for path in peer.every_path():
                    if not self._accepts(peer, path.session, path.advertisement, list(path.nlri), now):
                        self._remove(peer, path, list(path.nlri))
        if before.vrfs == config.vrfs:
            return []
        held = (path for peer in self.peers.values() for path in peer.every_path())
        return self.tables.set_vrfs(config.vrfs, [*held, *(path for path, _ in self._departing)])

    def handle(self, event: Event, now: float) -> None:
        if isinstance(event, Neighbors):
            self._set_neighbors(event, now)
        elif isinstance(event, SessionUp):
            self._up(event.session, now)
        elif isinstance(event, StateChanged):
            if not (known := self._peer(event.peer)).established:
                known.state = event.state
        elif isinstance(event, SessionFailed):
            self.notices += self._peer(event.peer).record_error(event, now)
        elif (peer := self.peers.get(event.peer)) is None or not peer.established:
            return
        elif isinstance(event, Updates):
            self._updates(peer, event.bodies, now)
        elif isinstance(event, SessionDown):
            self._down(peer, event.reason, now)
        else:
            self._refresh_marker(peer, event, now)
            if event.end_of_rib:
                self._end_of_rib(peer, event.family)

    def deadline(self) -> float | None:
        if self._departing or not self._expiring:
            return 0 if self._departing else None
        return min((t for peer in self._expiring for t in peer.stale_until.values()), default=None)

    def expire(self, now: float) -> None:
        for peer in list(self._expiring):
            for family in [family for family, until in peer.stale_until.items() if until <= now]:
                self._purge(peer, family, PurgeCause.TIMER)
            if not peer.stale_until:
                del self._expiring[peer]
        left = REMOVALS_PER_STEP
        while self._departing and left > 0:
            path, queue = self._departing[-1]
            queue += () if queue else path.nlri
            part, queue[-left:] = queue[-left:], []
            left -= len(part) or 1
            if not queue:
                self._departing.pop()
            if part := [item for item in part if item in path.nlri]:
                self._remove(None, path, part)

    def split_by_label(self, path: Path, on_route: Callable[[Path], None]) -> None:
        """Moves a path's NLRI to a path for each service SID."""
        if path.departed:
            self._remove(None, path, list(path.nlri))
            return
        peer, parts = self.peers[path.session.peer], dict[Hashable, Path]()
        whole = path.key if isinstance(path.key, tuple) else path.advertisement  # An id may be used again.
        for item, labels in list((path.labels or {}).items()):
            known, key = parts if path.stale else peer.paths, (whole, labels)
            if (part := known.get(key)) is None:
                part = known[key] = Path(path.session, path.advertisement_of(item), key)
                part.stale, part.imports = path.stale, path.imports
                on_route(part)
                if path.stale:
                    peer.stale[path.advertisement.family].add(part)
            self.tables.add(part, [item], path.nlri[item], [labels])
        self._forget_if_empty(peer, path)

    def refuse(self, peer: Peer, refusal: Refusal, now: float) -> None:
        if refusal.action is not Action.WARN:
            peer.refused[refusal.cause] += 1
        peer.latest_refusals.append((now, refusal))
        self.notices.append(Refused(peer.address, refusal))

    def _peer(self, address: IPAddress) -> Peer:
        """Adds a peer of a range when it is first heard of, and forgets the oldest of too many idle ones."""
        if address not in self.peers:
            if self.ranges and len(self.peers) >= _MOST_IDLE_RANGE_PEERS:
                idle = [
                    p
                    for p in self.peers.values()
                    if p.enabled and not (p.neighbor or p.established or p.stale)
                ]
                if len(idle) >= _MOST_IDLE_RANGE_PEERS:
                    del self.peers[idle[0].address]
            self.peers[address] = Peer(address)
        return self.peers[address]

    def _set_neighbors(self, event: Neighbors, now: float) -> None:
        wanted = {neighbor.peer: neighbor for neighbor in event.neighbors}
        self.ranges = event.ranges
        for address in self.peers.keys() - wanted.keys():
            if any(address in prefix for prefix in self.ranges):
                self.peers[address].neighbor = None
                continue
            peer = self.peers.pop(address)
            if peer.established:
                self._down(peer, why_closed("no longer configured", notified=True), now)
            self._drop(peer, peer.every_path())
            self._expiring.pop(peer, None)
        for address, neighbor in wanted.items():
            self.peers.setdefault(address, Peer(address)).neighbor = neighbor
        for address in self.peers.keys() | event.shut:
            self.peers.setdefault(address, Peer(address)).enabled = address not in event.shut

    def _up(self, session: Session, now: float) -> None:
        peer = self._peer(session.peer)
        if peer.established:
            self._down(peer, why_closed("a new session replaces it"), now)
        negotiated = session.negotiated._replace(label_stacks=session.peer in self.config.label_stacks)
        peer.session, peer.decoder = session, UpdateDecoder(negotiated)
        peer.reader = RouteReader(negotiated, session.local_as, session.local_id, session.peer_id)
        peer.since, peer.down_reason, peer.state = now, None, FsmState.ESTABLISHED
        peer.reported_errors.clear()
        self.notices.append(PeerUp(session))
        kept = session.graceful_restart.forwarding_kept if session.graceful_restart else frozenset()
        for family in list(peer.stale):  # RFC 4724 4.2
            if family in kept & session.negotiated.families:
                peer.stale_until[family] = now + self.config.stale_time
            else:
                self._purge(peer, family, PurgeCause.FORWARDING_LOST)

    def _down(self, peer: Peer, reason: Reason, now: float) -> None:
        graceful = reason.code is not ReasonCode.NOTIFICATION
        restart = peer.session.graceful_restart if graceful and peer.session else None
        seconds = restart.restart_time if restart else 0
        kept = restart.families if restart and seconds else frozenset()
        peer.decoder, peer.reader, peer.since, peer.down_reason = None, None, now, reason
        peer.state = FsmState.IDLE
        self.notices.append(PeerDown(peer.address, reason, seconds if kept else None))
        # RFC 4724 4.2: what is still stale from the restart before does not survive another.
        for family in peer.stale.keys() - (peer.refreshing & kept):
            self._purge(peer, family, PurgeCause.SESSION_DOWN)
        self._drop(peer, [path for path in peer.paths.values() if path.advertisement.family not in kept])
        for family in kept:
            self._mark_stale(peer, family, now + seconds)
        peer.disabled, peer.complete, peer.refreshing = set(), set(), set()

    def _refresh_marker(self, peer: Peer, marker: RefreshMarker, now: float) -> None:
        """RFC 7313 4."""
        if peer.session and peer.session.graceful_restart and marker.family not in peer.complete:
            return  # Before End-of-RIB it would sweep what the restart keeps.
        if marker.begins:
            peer.refreshing.add(marker.family)
            self._mark_stale(peer, marker.family, now + self.config.stale_time)
        elif marker.family in peer.refreshing:
            peer.refreshing.remove(marker.family)
            peer.complete.add(marker.family)
            self._purge(peer, marker.family, PurgeCause.REFRESH_ENDED)

    def _updates(self, peer: Peer, bodies: Sequence[bytes], now: float) -> None:
        """Each stage takes all the UPDATEs in turn, which keeps its code in the processor's cache."""
        assert peer.decoder and peer.reader
        decoder, read = peer.decoder, peer.reader.read
        paths, held, add = peer.paths, peer.held, self.tables.add
        peer.updates += len(bodies)
        most = sum(map(len, bodies))  # An NLRI takes at least an octet.
        near_limit = self._near_route_limit = self._room(peer, Family.IPV4_UNICAST) < most
        sections = list(map(decoder.only_section, bodies))
        readings = list(map(read, sections))
        decoded = {}
        if not all(readings):
            unread = [(at, section) for at, section in enumerate(sections) if section and not readings[at]]
            decoded = {at: decoder.decode_section(section) for at, section in unread}
        for at, found in enumerate(readings):
            if (section := sections[at]) is None:  # Perhaps only for a warning that has since been given.
                found = read(section := decoder.only_section(bodies[at]))
            if found and section:
                (packed, steering), (codec, _, _, groups) = found, section
                runs = runs_of(codec, steering, groups) if groups[0][0] else None
                key, _, nlri, labels = run = runs[0] if runs else (steering, b"", groups[0][1], ())
                if not (near_limit or (runs and runs[1:])) and (path := paths.get(key)):
                    before = len(path.nlri)
                    if replaced := add(path, nlri, packed, labels):
                        self._count_replaced(peer, replaced)
                    held[codec.family] += len(path.nlri) - before
                    continue
                if self._announce_routes(peer, codec, found, runs or [run], now):
                    continue
            self._apply(peer, decoded.get(at) or decoder.decode(bodies[at], section), now)
            if not peer.established:
                return

    def _announce_routes(
        self, peer: Peer, codec: NlriCodec, found: Reading, runs: list[Run], now: float
    ) -> bool:
        """False if the bytes that steer have a fault. All runs share them, so the first one shows it."""
        assert peer.decoder
        (packed, steering), decode = found, peer.decoder.decode_steering
        for run in runs:
            path = peer.paths.get(run[0])
            if not (advertisement := path.advertisement if path else decode(codec, steering, run[1])):
                return False
            if codec.family not in peer.disabled:
                self._announce(peer, advertisement, packed, run, now)
        return True

    def _apply(self, peer: Peer, update: Update, now: float) -> None:
        assert peer.reader and peer.session
        announced, withdrawn, refusals, end_of_rib = update
        for refusal in refusals:
            self._act_on(peer, refusal, now)
            if not peer.established:
                return
        for withdrawal, nlri in withdrawn:
            self._withdraw(peer, withdrawal, nlri)
        for advertisement, nlri in announced:
            family = advertisement.family
            if not nlri or family in peer.disabled:
                continue
            if not self._accepts(peer, peer.session, advertisement, nlri, now):
                self._withdraw(peer, Withdrawal(family, advertisement.path_id, advertisement.rd), nlri)
                continue
            # The decoder gives equal bytes one object, which a path keeps alive.
            run = id(advertisement), b"", nlri, [advertisement.labels] * len(nlri)
            self._announce(peer, advertisement, peer.reader.pack(advertisement.attributes), run, now)
        if end_of_rib:
            self._end_of_rib(peer, end_of_rib)

    def _end_of_rib(self, peer: Peer, family: Family) -> None:
        peer.complete.add(family)
        if family not in peer.refreshing:
            self._purge(peer, family, PurgeCause.END_OF_RIB)

    def _act_on(self, peer: Peer, refusal: Refusal, now: float) -> None:
        self.refuse(peer, refusal, now)
        if refusal.action is Action.DISABLE_FAMILY and refusal.family:
            peer.disabled.add(refusal.family)
            self._drop(peer, [p for p in peer.every_path() if p.advertisement.family is refusal.family])
        elif refusal.action >= Action.DISABLE_FAMILY:
            self.resets.append(Refused(peer.address, refusal))
            self._down(peer, why_closed(f"reset: {refusal.detail}", notified=True), now)

    def _announce(
        self, peer: Peer, advertisement: Advertisement, packed: PackedAttributes, run: Run, now: float
    ) -> None:
        assert peer.session
        (key, _, nlri, labels), family = run, advertisement.family
        path = peer.paths.get(key)
        is_route = family.safi in ROUTE_SAFIS
        if (self._near_route_limit or not is_route) and len(nlri) > (room := self._room(peer, family)):
            label_of = dict(zip(nlri, labels, strict=False))
            if not (nlri := self._within(peer, advertisement, nlri, room, now)):
                return
            labels = [label_of.get(item, ()) for item in nlri]
        if path is None:
            path = peer.paths[key] = Path(peer.session, advertisement, key)
            if is_route:
                path.imports = self.tables.imports(path)
                self._on_route(path)
        before = len(path.nlri)
        if replaced := self.tables.add(path, nlri, packed, labels):
            self._count_replaced(peer, replaced)
        peer.held[family] += len(path.nlri) - before

    def _room(self, peer: Peer, family: Family) -> int:
        """How many more NLRI the family's limit allows. Stale ones do not count."""
        room: int = getattr(self.config.limits, _LIMIT_OF[family])
        for each in _SHARING_LIMIT[_LIMIT_OF[family]]:
            if held := peer.held[each]:
                room -= held - peer.held_stale[each]
        return room

    def _count_replaced(self, peer: Peer, replaced: Sequence[tuple[Path, Nlri]]) -> None:
        for other, count in Counter(other for other, _ in replaced).items():
            self._uncount(peer, other, count)
            self._forget_if_empty(peer, other)

    def _accepts(
        self, peer: Peer, session: Session, advertisement: Advertisement, nlri: Sequence[Nlri], now: float
    ) -> bool:
        if fault := objection(session, advertisement.attributes, self.config):
            self.refuse(peer, refusal_of(fault, advertisement.family, nlri, advertisement.rd), now)
        return not fault

    def _within(
        self, peer: Peer, advertisement: Advertisement, nlri: Sequence[Nlri], room: int, now: float
    ) -> list[Nlri]:
        """At the limit only new NLRI are refused: those already held can still change. Stale ones are new."""
        family = advertisement.family
        held = self._held(peer, Withdrawal(family, advertisement.path_id, advertisement.rd), nlri)
        known = {item for path, items in held.items() if not path.stale for item in items}
        new = [item for item in dict.fromkeys(nlri) if item not in known]
        room = max(room, 0)
        if new[room:]:
            name = _LIMIT_OF[family]
            detail = f"over the limit of {getattr(self.config.limits, name)} {name.replace('_', '-')}"
            fault = treat_as_withdraw(Cause.LIMIT, detail)
            self.refuse(peer, refusal_of(fault, family, new[room:], advertisement.rd), now)
        return [*known, *new[:room]]

    def _held(self, peer: Peer, withdrawal: Withdrawal, nlri: Sequence[Nlri]) -> dict[Path, set[Nlri]]:
        found: dict[Path, set[Nlri]] = {}
        if table := self.tables.by_key.get(table_key(withdrawal.family, withdrawal.rd)):
            family, path_id, rd = withdrawal
            sender = sender_of(peer.address, family, rd, path_id)
            for item in nlri:
                if path := path_of(table.entries.get(item, ()), sender):
                    found.setdefault(path, set()).add(item)
        return found

    def _withdraw(self, peer: Peer, withdrawal: Withdrawal, nlri: Sequence[Nlri]) -> None:
        for path, items in self._held(peer, withdrawal, nlri).items():
            self._remove(peer, path, items)

    def _drop(self, peer: Peer, paths: Iterable[Path]) -> None:
        """A full table takes seconds to remove, so `expire` takes routes out in parts."""
        for path in paths:
            if path.advertisement.family.safi in ROUTE_SAFIS:
                self._uncount(peer, path, len(path.nlri))
                self._unlist(peer, path)
                path.stale = path.departed = True
                self._departing.append((path, []))
            else:
                self._remove(peer, path, list(path.nlri))

    def _remove(self, peer: Peer | None, path: Path, nlri: Collection[Nlri]) -> None:
        self.tables.remove(path, nlri)
        self._uncount(peer, path, len(nlri))
        self._forget_if_empty(peer, path)

    def _uncount(self, peer: Peer | None, path: Path, count: int) -> None:
        if peer and not path.departed:
            peer.held[path.advertisement.family] -= count
            peer.held_stale[path.advertisement.family] -= count * path.stale

    def _forget_if_empty(self, peer: Peer | None, path: Path) -> None:
        if path.nlri:
            return
        if peer and not path.departed:
            self._unlist(peer, path)
        self.emptied.append(path)

    @staticmethod
    def _unlist(peer: Peer, path: Path) -> None:
        if path.stale:
            peer.stale[path.advertisement.family].remove(path)
        else:
            del peer.paths[path.key]

    def _mark_stale(self, peer: Peer, family: Family, until: float) -> None:
        for path in [path for path in peer.paths.values() if path.advertisement.family is family]:
            del peer.paths[path.key]
            path.stale = True
            peer.held_stale[family] += len(path.nlri)
            peer.stale.setdefault(family, set()).add(path)
        if family in peer.stale:
            peer.stale_until[family] = until
            self._expiring[peer] = None

    def _purge(self, peer: Peer, family: Family, reason: PurgeCause) -> None:
        if paths := list(peer.stale.get(family, ())):
            self.notices.append(StaleRemoved(peer.address, family, sum(len(p.nlri) for p in paths), reason))
            self._drop(peer, paths)
        peer.stale.pop(family, None)
        peer.stale_until.pop(family, None)

"""Reads the engine into the values of `state`. It is all that the layers above see of the engine's parts.

Use it only between a `settle` and the next event. The collections of keys are live: copy one to iterate over
it while the engine runs.
"""

from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from heapq import nsmallest
from itertools import islice
from typing import cast

from bgpsrte.engine.candidate import ON_DEMAND_KEY, ProtocolOrigin, from_bgp
from bgpsrte.engine.events import Session
from bgpsrte.engine.export import VPN_FAMILIES, ExportedRoute, ExportKey
from bgpsrte.engine.flow_view import FlowView
from bgpsrte.engine.forwarding import MAIN_TABLE, ListKey, Member, PolicyKey, with_service
from bgpsrte.engine.headend import Headend
from bgpsrte.engine.nexthop.resolution import SteeringStep, Unresolved
from bgpsrte.engine.nexthop.table import NextHop
from bgpsrte.engine.policy.liveness import Monitored, has_way_out, probe_path
from bgpsrte.engine.policy.policy import Candidate
from bgpsrte.engine.policy.segment_list import ResolvedList, spread
from bgpsrte.engine.probing import ProbePath
from bgpsrte.engine.reasons import Reason, ReasonCode
from bgpsrte.engine.rib.acceptance import why_unusable
from bgpsrte.engine.rib.path import Path, TableKey, table_key, why_lost
from bgpsrte.engine.settings import Config
from bgpsrte.engine.sids.database import SidDatabase
from bgpsrte.engine.state import (
    AdvertisementState,
    BgpPath,
    CandidatePathState,
    ExplainedRoute,
    FamilyState,
    ListLiveness,
    ListToProbe,
    PeerRefusal,
    PeerState,
    Placement,
    PolicyExplanation,
    PolicyState,
    Route,
    RouteAction,
    RouteExplanation,
    SegmentListState,
)
from bgpsrte.engine.topology.database import Graph
from bgpsrte.errors import Failure
from bgpsrte.wire.family import (
    Afi,
    Family,
    IPAddress,
    IPNetwork,
    Prefix,
    Safi,
    afi_of,
    pack_prefix,
    unpack_prefix,
)
from bgpsrte.wire.policy_report import Report
from bgpsrte.wire.routes import SELECTION
from bgpsrte.wire.sr_policy import IMPLICIT_NULL, Plane, PolicyNlri, Sid
from bgpsrte.wire.update import Nlri, Refusal

MOST_SAMPLED = 1000
"""How many of a policy's routes are examined for a sample."""


class StateView:
    def __init__(self, headend: Headend) -> None:
        self._headend = headend
        self._tables = headend.rib.tables
        self._next_hops = headend.next_hops.by_id
        self.config: Config = headend.config
        self.router_id = headend.router_id
        self.local_as = headend.local_as
        self.identities = headend.identities
        """Our BGP identifier and AS on each session."""
        self.converged = headend.converged
        self.peer_addresses: Collection[IPAddress] = headend.rib.peers.keys()
        self.policy_keys: Collection[PolicyKey] = headend.policies.by_key.keys()
        self.on_demand_policies: Collection[PolicyKey] = headend.on_demand.installed
        self.binding_sids: Collection[Sid] = headend.policies.binding_sids.holders.keys()
        self._vrf_names: dict[int, str] | None = None

    @property
    def sids(self) -> SidDatabase:
        return self._headend.network.sids

    @property
    def topology(self) -> Graph:
        return self._headend.topology.graph

    @property
    def flows(self) -> FlowView:
        return FlowView(self._headend)

    def vrf_name(self, table: int) -> str | None:
        if self._vrf_names is None:
            self._vrf_names = {vrf.table: vrf.name for vrf in self.config.bgp.vrfs}
        return self._vrf_names.get(table)

    def vrf_table(self, name: str | None) -> int:
        """For None, the main table."""
        tables = {vrf.name: vrf.table for vrf in self.config.bgp.vrfs}
        if name is not None and name not in tables:
            known = f"there are {', '.join(map(repr, sorted(tables)))}" if tables else "none is configured"
            raise Failure(f"there is no VRF {name!r}: {known}")
        return MAIN_TABLE if name is None else tables[name]

    # Peers

    def peer(self, address: IPAddress) -> PeerState | None:
        if (peer := self._headend.rib.peers.get(address)) is None:
            return None
        negotiated = peer.session.negotiated if peer.session else None
        families = {
            family: FamilyState(
                peer.held[family],
                family in negotiated.add_path,
                family in peer.complete,
                family in peer.disabled,
                peer.stale_until.get(family),
            )
            for family in Family
            if negotiated and (peer.held[family] or (peer.established and family in negotiated.families))
        }
        return PeerState(
            address,
            peer.state,
            peer.neighbor,
            peer.session,
            peer.since,
            peer.down_reason,
            peer.last_error,
            peer.updates,
            families,
            dict(peer.refused),
            tuple(peer.latest_refusals),
            peer.enabled,
        )

    def peers(self) -> list[PeerState]:
        """Lowest address first."""
        addresses = sorted(self.peer_addresses, key=lambda address: (address.version, int(address)))
        return list(filter(None, map(self.peer, addresses)))

    def sessions(self) -> list[Session]:
        """The established ones."""
        return [peer.session for peer in self.peers() if peer.established and peer.session]

    def _refusals(self, concerns: Callable[[Refusal], bool]) -> tuple[PeerRefusal, ...]:
        return tuple(
            PeerRefusal(peer.address, time, refusal)
            for peer in self.peers()
            for time, refusal in peer.latest_refusals
            if concerns(refusal)
        )

    # Policies

    def policy(self, key: PolicyKey) -> PolicyState | None:
        if (policy := self._headend.policies.by_key.get(key)) is None:
            return None
        backup = self._headend.liveness.standby(policy)
        paths = {candidate: self._candidate(candidate, candidate is backup) for candidate in policy.ranked()}
        by_color = key.color in self.config.steering.disabled_colors
        return PolicyState(
            key,
            policy.name,
            policy.enabled,
            policy.priority,
            policy.down_reason,
            policy.dropping,
            policy.transitions,
            policy.up_time,
            policy.down_time,
            ON_DEMAND_KEY in policy.candidates,
            by_color or bool(policy.local and policy.local.steering_disabled),
            tuple(binding.sid for binding in policy.bindings),
            policy.dynamic_binding,
            policy.alerts,
            sum(each.routes + self._headend.fib.shared_routes(each) for each in self._steered_by(key)),
            tuple(paths.values()),
            paths[policy.active] if policy.active else None,
        )

    def _candidate(self, candidate: Candidate, backup: bool) -> CandidatePathState:
        path, policy, reduced = candidate.path, candidate.policy, self.config.policy.reduced_encapsulation
        lists = []
        for index, resolved in enumerate(candidate.lists):
            given = path.segment_lists[index] if path.segment_lists else None
            sent_sids = tuple(segment.sid for segment in given.segments) if given else ()
            sids = resolved.sids or sent_sids
            members = () if resolved.problem else spread([(1, resolved.members(reduced=reduced))])
            color = candidate.colors[index] if candidate.colors else None
            owner = policy.key if color is None else policy.key._replace(color=color)
            probed = _liveness(self._headend.liveness.find(owner, resolved.sids))
            packed = resolved.beneath if resolved.compressed else ()
            lists.append(
                SegmentListState(
                    resolved.weight, sids, resolved.problem, members, given, color, probed, packed
                )
            )
        best = candidate is policy.active and candidate.valid
        active = best and policy.up
        sent = None
        if path.key.origin is ProtocolOrigin.BGP:
            sent = self._policy_paths(PolicyNlri(path.key.discriminator, *policy.key))[0]
        return CandidatePathState(
            path,
            candidate.valid,
            best,
            active,
            policy.why_not(candidate),
            bool(candidate.binding_problem and not candidate.problem),
            tuple(lists),
            spread([(each.weight, each.members) for each in lists]) if active or backup else (),
            backup,
            candidate.binding,
            candidate.computed,
            sent.session.peer if sent else None,
            sent.stale if sent else None,
        )

    @property
    def liveness_warning(self) -> Reason | None:
        obstacle = self._headend.liveness.obstacle if self.config.policy.liveness.is_used else None
        return obstacle and obstacle._replace(text=f"no list is probed: {obstacle}")

    def probed_lists(self) -> Iterator[tuple[ListKey, ListLiveness]]:
        """The engine may run meanwhile."""
        for lists in list(self._headend.liveness.by_policy.values()):
            yield from ((each.key, found) for each in lists.values() if (found := _liveness(each)))

    def lists_to_probe(self, key: PolicyKey) -> list[ListToProbe]:
        """Those of every path of a policy, most preferred first."""
        if (policy := self._headend.policies.by_key.get(key)) is None:
            raise Failure(f"there is no policy {key}")
        return [
            ListToProbe(
                candidate.path.preference,
                candidate is policy.active and policy.up,
                each.sids,
                tuple(self._steps(each)) if has_way_out(each) else (),
                each.problem,
            )
            for candidate in policy.ranked()
            for each in candidate.lists
        ]

    def _steps(self, resolved: ResolvedList) -> Iterator[tuple[Sid, ProbePath]]:
        beneath = resolved.beneath
        if resolved.plane is Plane.MPLS:  # The first label is the exit's.
            labels = [sid for sid in resolved.sids if sid != IMPLICIT_NULL] or [IMPLICIT_NULL]
            yield labels[-len(beneath) - 1], probe_path(resolved._replace(beneath=()), self.config.policy)
        for depth, sid in enumerate(beneath, 1):
            yield sid, probe_path(resolved._replace(beneath=beneath[:depth]), self.config.policy)

    def binding_sid(self, key: PolicyKey) -> Sid | None:
        """The first that a policy holds."""
        policy = self._headend.policies.by_key.get(key)
        return policy.bindings[0].sid if policy and policy.bindings else None

    def policy_conditions(self) -> Iterator[tuple[bool, bool]]:
        """For each policy, whether it is up and whether it drops. The engine may run meanwhile."""
        return ((policy.up, policy.dropping) for policy in list(self._headend.policies.by_key.values()))

    def sample_routes(self, key: PolicyKey, most: int) -> list[Route]:
        sample = self._sample(key, most, or_any=True)
        return [self._route(path, prefix, self._rivals(path, prefix)) for path, prefix in sample]

    def sample_prefixes(
        self, key: PolicyKey, most: int, *, or_any: bool
    ) -> list[tuple[Afi, bytes | None, Prefix]]:
        """Each with its route distinguisher."""
        return [
            (path.table.afi, path.table.rd, prefix) for path, prefix in self._sample(key, most, or_any=or_any)
        ]

    def _sample(self, key: PolicyKey, most: int, *, or_any: bool) -> list[tuple[Path, Prefix]]:
        """A policy's first routes, shortest prefix first. Among too many to examine: none, or else any."""
        found: list[tuple[Path, Prefix]] = []
        left = MOST_SAMPLED
        for path in (path for each in self._steered_by(key) for path in each.paths if path.best_for):
            if len(path.nlri) > left and not or_any:
                return []
            examined = sorted(islice(cast("Iterable[Prefix]", path.nlri), left))
            won = (prefix for prefix in examined if self._rivals(path, prefix)[0] is path)
            found += ((path, prefix) for prefix in islice(won, most))
            if not (left := left - len(examined)) and or_any:
                break
        found.sort(key=lambda each: (each[0].table.rd or b"", each[0].table.afi, each[1]))
        return found[:most]

    def _steered_by(self, key: PolicyKey) -> Iterable[NextHop]:
        return self._headend.next_hops.steered_by(key)

    def advertised(self, afi: Afi) -> Collection[PolicyNlri]:
        return cast(Collection[PolicyNlri], self._nlri(TableKey(afi, Safi.SR_POLICY)))

    def advertisement(self, nlri: PolicyNlri) -> AdvertisementState | None:
        if not (paths := self._policy_paths(nlri)):
            return None
        policy = self._headend.policies.by_key.get(PolicyKey(nlri.color, nlri.endpoint))
        return AdvertisementState(
            nlri,
            from_bgp(nlri, paths[0].advertisement.attributes, paths[0].session),
            why_unusable(nlri, paths[0], self.config.bgp),
            policy is not None and nlri.distinguisher in policy.candidates,
            tuple(_bgp_path(path, nlri, paths) for path in _best_then_by_peer(paths)),
        )

    def _policy_paths(self, nlri: PolicyNlri) -> tuple[Path, ...]:
        return self._tables.paths(TableKey(afi_of(nlri.endpoint), Safi.SR_POLICY), nlri)

    def explain_policy(self, key: PolicyKey) -> PolicyExplanation:
        def is_for_it(nlri: Nlri) -> bool:
            return isinstance(nlri, PolicyNlri) and (nlri.color, nlri.endpoint) == key

        received = sorted(filter(is_for_it, self.advertised(afi_of(key.endpoint))))
        advertisements = tuple(filter(None, map(self.advertisement, received)))
        refusals = self._refusals(lambda refusal: any(map(is_for_it, refusal.subjects)))
        if policy := self.policy(key):
            return PolicyExplanation(policy, None, advertisements, refusals)
        if key in self._headend.on_demand.waiting:
            text = f"routes ask for it, but {self._on_demand_limit()}"
        elif advertisements:
            text = "no advertisement for it is usable"
        elif refusals:
            text = "its advertisements were refused"
        elif key.color in self._headend.on_demand.templates:
            text = "its color is authorized, but no route that could use it has this color and next hop"
        else:
            text = "it is neither advertised nor configured, "
            text += "and its color is not authorized for on-demand policies"
        return PolicyExplanation(None, Reason(ReasonCode.NO_POLICY, text), advertisements, refusals)

    @property
    def reported_policies(self) -> set[PolicyKey]:
        return self._headend.reports.by_policy.keys() | self._headend.received_reports.by_policy.keys()

    def reports(self, key: PolicyKey) -> tuple[list[Report], list[Report]]:
        """Our own, and those that we have received."""
        own, received = self._headend.reports.by_policy, self._headend.received_reports.by_policy
        return list(own.get(key, {}).values()), list(received.get(key, {}).values())

    def _on_demand_limit(self) -> str:
        return f"there are {self.config.policy.on_demand.most_policies} on-demand policies, the limit"

    # Exports

    @property
    def exported_routes(self) -> Collection[ExportedRoute]:
        return self._headend.exports.routes.values()

    def local_sid_obstacle(self, sid: Sid) -> Reason | None:
        return self._headend.exports.obstacles.get(sid)

    def _exported(self, vrf: str | None, afi: Afi, matching: Sequence[Prefix]) -> ExportedRoute | None:
        family, routes = VPN_FAMILIES[afi], self._headend.exports.routes
        keys = (ExportKey(family, it.rd, p) for it in self.config.exports if it.vrf == vrf for p in matching)
        return next((routes[key] for key in keys if key in routes), None)

    # Routes

    def route_distinguishers(self, family: Family) -> list[bytes | None]:
        """Those that a family has routes under: just None, unless it is a VPN family."""
        if not any(peer.held[family] for peer in self._headend.rib.peers.values()):
            return []  # Its table may be full of another family's routes.
        if family.safi is not Safi.VPN:
            return [None]
        return [key.rd for key in self._tables.by_key if key[:2] == family.value]

    def prefixes(self, family: Family, rd: bytes | None) -> Collection[Prefix]:
        """Unicast and labelled unicast give the prefixes of both."""
        return cast(Collection[Prefix], self._nlri(table_key(family, rd)))

    def routes(self, family: Family, rd: bytes | None, prefix: Prefix) -> list[Route]:
        """The best comes first."""
        paths = self._tables.paths(table_key(family, rd), prefix)
        own = (path for path in _best_then_by_peer(paths) if path.advertisement.family is family)
        return [self._route(path, prefix, paths) for path in own]

    def route_likeness(
        self, family: Family, rd: bytes | None
    ) -> Callable[[Prefix, bool], tuple[Hashable, Sequence[int]]]:
        """For prefixes whose `routes` are the same but for the prefix, the function gives the same key.

        Unless its second argument is true, they may also differ in what each route packs of its attributes.
        It also gives the kernel tables that the routes are for. It is valid until the next event.
        """
        key, version = table_key(family, rd), self._headend.next_hops.version
        withheld, paths_of = self._headend.fib.withheld[family.afi], self._tables.paths

        def likeness(prefix: Prefix, with_attributes: bool) -> tuple[Hashable, Sequence[int]]:
            paths = paths_of(key, prefix)
            parts: list[object] = [version, paths, withheld.get(prefix), _standing(paths, prefix)]
            for path in paths:
                parts += (
                    path.stale,
                    path.labels and path.labels[prefix],
                    with_attributes and path.nlri[prefix],
                )
            if rd is None:
                return tuple(parts), (MAIN_TABLE,)
            tables = sorted({table for path in paths for table in path.imports})
            for table in tables:
                rivals = paths_of(TableKey(family.afi, Safi.UNICAST, None, table), prefix)
                parts += rivals, _standing(rivals, prefix)
            return tuple(parts), tables

        return likeness

    def route_counts(self) -> Iterator[tuple[RouteAction | None, int]]:
        """Best paths by next hop, with None for the unresolved. The engine may run meanwhile."""
        return ((self._action(each.step), each.routes) for each in list(self._next_hops.values()))

    def _nlri(self, key: TableKey) -> Collection[Nlri]:
        table = self._tables.by_key.get(key)
        return table.entries.keys() if table else ()

    def _rivals(self, path: Path, prefix: Prefix) -> tuple[Path, ...]:
        return self._tables.paths(path.table, prefix)

    def _route(self, path: Path, prefix: Prefix, rivals: Sequence[Path]) -> Route:
        """`rivals` are all the paths of the prefix in the table that is being read."""
        advertisement, shown = path.advertisement, _bgp_path(path, prefix, rivals)
        afi, placements = advertisement.family.afi, []
        for table in (MAIN_TABLE,) if advertisement.rd is None else path.imports:
            paths, withheld = rivals, self._headend.fib.withheld[afi].get(prefix)
            if table != MAIN_TABLE:
                paths, withheld = self._tables.paths(TableKey(afi, Safi.UNICAST, vrf=table), prefix), None
            best, used = (
                path is paths[0] and not path.unusable,
                path in self._headend.fib.used_paths(paths, prefix),
            )
            placements.append(Placement(table, self.vrf_name(table), best, used, withheld if used else None))
        next_hop = self._next_hops.get(path.next_hop_id)
        is_used = shown.best or any(each.used and not each.best for each in placements)
        step = next_hop.step if next_hop and is_used else None
        return Route(prefix, shown, self._action(step), step, tuple(placements))

    def _action(self, step: SteeringStep | None) -> RouteAction | None:
        if step is None or step.problem:
            return None
        if step.policy:
            return RouteAction.STEERED if step.members else RouteAction.DROPPED
        return RouteAction.LEFT_ALONE if self.config.steering.steered_only else RouteAction.NEXT_HOP

    def explain_route(
        self, destination: IPNetwork, vrf: str | None, *, exact: bool, most_vpn_routes: int
    ) -> RouteExplanation:
        """Unless `exact`, the longest prefix that covers the destination."""
        afi, table = afi_of(destination), self.vrf_table(vrf)
        key = TableKey(afi, Safi.UNICAST, vrf=None if vrf is None else table)
        covering = [pack_prefix(destination.supernet(bits)) for bits in range(destination.prefixlen + 1)]
        matching = covering[:1] if exact else covering
        match = next((prefix for prefix in matching if self._tables.paths(key, prefix)), None)
        followed = next((prefix for prefix in covering if self._is_installed(key, prefix)), None)
        overriding, underlay = None, self._headend.network.underlay
        if followed and vrf is None and not underlay.assumed:
            length = underlay.matched_length(destination.network_address)
            if followed[0] < length <= destination.prefixlen:
                overriding = destination.supernet(new_prefix=length)

        def concerns(refusal: Refusal) -> bool:
            is_route = refusal.family and refusal.family.afi is afi
            return bool(is_route) and not set(matching).isdisjoint(refusal.subjects)

        return RouteExplanation(
            self._explained(key, match) if match else None,
            unpack_prefix(afi, followed) if followed and followed != match else None,
            overriding,
            self._not_imported(afi, matching, table, most_vpn_routes),
            self._refusals(concerns),
            self._exported(vrf, afi, matching),
        )

    def _is_installed(self, key: TableKey, prefix: Prefix) -> bool:
        paths, fib = self._tables.paths(key, prefix), self._headend.fib
        return bool(paths and fib.used_paths(paths, prefix)) and not (
            key.vrf is None and prefix in fib.withheld[key.afi]
        )

    def _not_imported(
        self, afi: Afi, matching: Sequence[Prefix], vrf: int, most: int
    ) -> tuple[ExplainedRoute, ...]:
        wanted, found = set(matching), []
        for key, table in self._tables.by_key.items():
            if key.rd and key.afi is afi and not table.entries.keys().isdisjoint(wanted):
                prefix = next(prefix for prefix in matching if prefix in table.entries)
                if not any(vrf in path.imports for path in table.entries[prefix]):
                    found.append((-prefix[0], key, prefix))
        return tuple(self._explained(key, prefix) for _, key, prefix in nsmallest(most, found))

    def _explained(self, key: TableKey, prefix: Prefix) -> ExplainedRoute:
        paths = self._tables.paths(key, prefix)
        routes = tuple(self._route(path, prefix, paths) for path in _best_then_by_peer(paths))
        if (next_hop := self._next_hops.get(paths[0].next_hop_id)) is None:
            return ExplainedRoute(routes, (), None, ())
        steps = tuple(map(self._with_limit, self._headend.next_hops.trace(next_hop)))
        members: tuple[Member, ...] = ()
        if routes[0].action in (RouteAction.STEERED, RouteAction.NEXT_HOP):
            used = (key.rd is None and self._headend.fib.used_paths(paths, prefix)) or paths[:1]
            members = spread([(1, self._members(path, prefix)) for path in used])
        policy = self.policy(steps[-1].policy) if steps[-1].policy else None
        return ExplainedRoute(routes, steps, policy, members)

    def _members(self, path: Path, prefix: Prefix) -> list[Member]:
        step = self._next_hops[path.next_hop_id].step
        return [with_service(member, path.service(prefix)) for member in (step.members if step else ())]

    def _with_limit(self, step: SteeringStep) -> SteeringStep:
        if (
            step.problem
            and step.policy in self._headend.on_demand.waiting
            and step.policy not in self.policy_keys
        ):
            text = f"{step.problem}: {self._on_demand_limit()}"
            return step._replace(resolution=Unresolved(step.problem._replace(text=text)))
        return step


def _standing(paths: Sequence[Path], prefix: Prefix) -> Hashable:
    """All that selection reads of each route's own attributes, unless there is no difference to read."""
    if len(paths) < 2:
        return None
    compared = tuple([path.nlri[prefix][SELECTION] for path in paths])
    return compared if len(set(compared)) > 1 else None


def _liveness(found: Monitored | None) -> ListLiveness | None:
    if found is None or found.session is None:
        return None
    timing = found.session.timing
    return ListLiveness(found.state, found.since, found.restore_at, found.failures, timing, found.measurement)


def _best_then_by_peer(paths: Sequence[Path]) -> Sequence[Path]:
    """A table keeps the losers in their order of arrival."""
    return paths if len(paths) < 3 else (paths[0], *sorted(paths[1:], key=lambda path: path.sender))


def _bgp_path(path: Path, nlri: Nlri, rivals: Sequence[Path]) -> BgpPath:
    lost = None if path.unusable else why_lost(path, rivals, nlri)
    not_best = Reason(ReasonCode.NOT_BEST, lost) if lost else path.unusable
    return BgpPath(path.session.peer, path.advertisement_of(nlri), path.stale, not_best)

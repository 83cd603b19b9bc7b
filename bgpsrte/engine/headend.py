"""The engine: events and the time go in; forwarding changes and notices come out.

It does no I/O and reads no clock, so live sessions and replays share it. Telling it things is cheap;
`settle` then does the work once for all of them, in the order that the parts depend on each other:
topology, policies, next hops, routes. Read its state only between a `settle` and the next event.
"""

from collections.abc import Mapping
from ipaddress import IPv4Address
from typing import NamedTuple, cast

from bgpsrte.engine.candidate import ON_DEMAND_KEY, CandidatePath, from_bgp
from bgpsrte.engine.events import Event, Neighbors, SessionUp
from bgpsrte.engine.export import Exports
from bgpsrte.engine.forwarding import Changes, Faults, PolicyKey, Underlay
from bgpsrte.engine.nexthop.addresses import TrackedAddresses
from bgpsrte.engine.nexthop.colors import ColorIndex
from bgpsrte.engine.nexthop.fib import Fib
from bgpsrte.engine.nexthop.resolution import SteeringChange
from bgpsrte.engine.nexthop.resolver import ResolverInputs
from bgpsrte.engine.nexthop.table import NextHopTable
from bgpsrte.engine.policy.notices import PolicyNotice
from bgpsrte.engine.policy.on_demand import OnDemand
from bgpsrte.engine.policy.reachability import Reachability
from bgpsrte.engine.policy.table import PolicyTable
from bgpsrte.engine.probing import ProbeReport
from bgpsrte.engine.refusals import KernelRefusals
from bgpsrte.engine.reports import OwnReports, ReceivedReports, Reporter
from bgpsrte.engine.rib.acceptance import why_unusable
from bgpsrte.engine.rib.path import Path
from bgpsrte.engine.rib.peer import PeerNotice, Refused
from bgpsrte.engine.rib.rib import Rib
from bgpsrte.engine.settings import Config
from bgpsrte.engine.sids.database import SidDatabase
from bgpsrte.engine.sids.state import Condition
from bgpsrte.engine.topology.computer import PathComputer
from bgpsrte.engine.topology.database import Topology
from bgpsrte.wire.family import Family, Safi
from bgpsrte.wire.policy_report import is_report
from bgpsrte.wire.sr_policy import PolicyNlri, Sid

Notice = PeerNotice | PolicyNotice | SteeringChange | Condition

_POLICY_FAMILIES = Family.IPV4_SR_POLICY, Family.IPV6_SR_POLICY
_HOLD_PER_NLRI = 50e-6
"""Reading a changed topology takes time in proportion to its size. So after one reading, further
BGP-LS waits this many seconds for each NLRI held, and a burst costs a few readings, not thousands."""


class Settled(NamedTuple):
    changes: Changes
    notices: list[Notice]
    resets: list[Refused]
    """Sessions to end, each with the cause."""


class Headend:
    def __init__(
        self,
        config: Config,
        underlay: Underlay,
        now: float,
        stored: Mapping[PolicyKey, Sid] | None = None,
    ) -> None:
        """`stored` holds the dynamic binding SIDs of an earlier run."""
        self.config = Config()
        self.rib = Rib(lambda path: self.next_hops.add(path))
        self.topology = Topology()
        self.network = Reachability(underlay, SidDatabase(self.config.sids, self.topology))
        self._refusals = KernelRefusals()
        self._addresses = TrackedAddresses(underlay, self.rib.tables)
        computer = PathComputer(self.topology)
        self.policies = PolicyTable(
            self.network, computer, stored or {}, self._refusals, self._addresses.count
        )
        self.liveness = self.policies.liveness
        self.reports = OwnReports(self.policies, self.network, computer)
        self.received_reports = ReceivedReports()
        self._reporter: Reporter | None = None
        self.on_demand = OnDemand()
        colors = ColorIndex(self.policies.by_key)
        inputs = ResolverInputs(
            self.config.steering, self.policies, colors, self.network, self._addresses, self._refusals
        )
        self.next_hops = NextHopTable(inputs, self.rib, self.on_demand)
        self.fib = Fib(self.rib.tables, self.next_hops)
        self.exports = Exports(underlay)
        self.router_id: IPv4Address | None = None
        self.local_as: int | None = None
        self.local_as_numbers: set[int] = set()
        self.converged = False
        """Every neighbour has sent all it has since the start, or the time for that is over."""
        self._started = now
        self._neighbors_known = False
        self._network_changed = False
        self._topology_due = now
        self._sids_built_from = (self.config.sids, self.topology.version)
        self._conditions: frozenset[Condition] = frozenset()
        self.identities: set[tuple[IPv4Address | None, int | None]] = set()
        self.configure(config, now)

    def configure(self, config: Config, now: float) -> None:
        before, self.config = self.config, config
        for path in self.rib.configure(config.bgp, now):
            self.next_hops.reimport(path)
        if before.bgp.ignore_unknown_sub_tlvs != config.bgp.ignore_unknown_sub_tlvs:
            for path in (path for peer in self.rib.peers.values() for path in peer.every_path()):
                if path.advertisement.attributes.sr_policy:
                    self.rib.tables.report(path)
        self.topology.configure(config.topology)
        self.policies.configure(config.policy)
        self.next_hops.configure(config.steering)
        self.exports.mark()
        if (before.policy.on_demand, before.steering) != (config.policy.on_demand, config.steering):
            self.on_demand.configure(config.policy.on_demand, self.next_hops.demand())
        if before.steering.maximum_paths != config.steering.maximum_paths:
            self.rib.tables.set_multipath(config.steering.maximum_paths > 1)
        self._identify()

    def handle(self, event: Event, now: float) -> None:
        self.rib.handle(event, now)
        if isinstance(event, SessionUp):
            self.topology.set_session_address(event.session.peer, event.session.local_address)
        if isinstance(event, Neighbors):
            self._neighbors_known = True
            self._identify()
        elif isinstance(event, SessionUp) and self.identities != {
            (event.session.local_id, event.session.local_as)
        }:
            self._identify()

    @property
    def can_wait(self) -> bool:
        """The events since the last `settle` have made no notice and changed no candidate path."""
        return not (self.rib.notices or any(map(self.rib.tables.is_unsettled, _POLICY_FAMILIES)))

    def underlay_changed(self) -> None:
        self.exports.mark()
        self._network_changed = True

    def hurry(self) -> None:
        """No more events will come, so nothing need wait for them."""
        self._topology_due = 0.0
        self.reports.hurry()

    def set_faults(self, faults: Faults, now: float) -> None:
        """The groups are those that the kernel refuses as they now stand."""
        self.policies.set_binding_faults(faults.bindings)
        self.exports.set_faults(faults.bindings)
        for number, cause in faults.groups.items():
            if next_hop := self.next_hops.by_id.get(number):
                self.next_hops.refuse(next_hop, cause, now)
            elif multipath := self.fib.multipath_by_id.get(number):
                self.fib.refuse(multipath, cause, now)
            elif (group := self.next_hops.flows.groups.get(number)) and group.policy:
                self.policies.refuse(group.policy, cause, now)

    def set_probe_results(self, report: ProbeReport, now: float) -> None:
        self.policies.reselect(self.liveness.report(report, now))

    def deadline(self) -> float | None:
        """When `settle` has work even if nothing else happens: 0 for now, None for never."""
        if self.policies.pending:
            return 0
        relearned = None if self.converged else self._started + self.config.relearn_time
        held = self._topology_due if self.rib.tables.is_unsettled(Family.LINK_STATE) else None
        deadlines = (
            self.rib.deadline(),
            self.on_demand.deadline(),
            self._refusals.deadline(),
            self.reports.deadline(),
            self.liveness.deadline(),
            relearned,
            held,
        )
        return min([time for time in deadlines if time is not None], default=None)

    def settle(self, now: float) -> Settled:
        changes = Changes()
        self.rib.expire(now)
        conditions = self._settle_topology(now)
        for owner in self._refusals.expire(now):
            if isinstance(owner, PolicyKey):
                self.policies.revalidate(owner)
            elif isinstance(owner, int):
                self.next_hops.mark(owner)
                self.fib.mark(owner)
        self.policies.reselect(self.liveness.expire(now))
        if self._network_changed:
            self._network_changed = False
            self.policies.recheck()
            for topic in (None, *self._addresses.recheck()):
                self.next_hops.recheck(topic)
        self._settle_candidate_paths()
        self.next_hops.remove_emptied(changes)
        for key, candidate_path in self.on_demand.settle(now):
            self.policies.set_path(key, ON_DEMAND_KEY, candidate_path)
        selected = self.policies.settle(changes, now)
        self.fib.settle(self.next_hops.settle(selected, changes), changes)
        self.reports.settle(self._reporter, selected, now)
        self.exports.settle(self.config, changes)
        self._check_convergence(now)
        resets, self.rib.resets = self.rib.resets, []
        notices: list[Notice] = []
        told = self.on_demand.notices, self.liveness.notices, self.policies.notices, self.next_hops.notices
        for source in (self.rib.notices, conditions, *told):
            if source:
                notices += source
                source.clear()
        return Settled(changes, notices, resets)

    def _identify(self) -> None:
        """Neighbours may each have a router ID and AS of their own; the lowest address's are ours."""
        peers = sorted(self.rib.peers.values(), key=lambda peer: (peer.address.version, int(peer.address)))
        sources = [source for peer in peers if (source := peer.session or peer.neighbor)]
        self.identities = {(source.local_id, source.local_as) for source in sources}
        known_ids = (source.local_id for source in sources if source.local_id and int(source.local_id))
        identifier = next(known_ids, None)
        self.router_id = self.config.router_id or identifier
        self.local_as = next((source.local_as for source in sources if source.local_as), None)
        self.local_as_numbers = {source.local_as for source in sources if source.local_as}
        self.topology.set_router_id(self.router_id)
        self._reporter = None
        if (report_to := self.config.bgp.report_to) and identifier and self.local_as:
            self._reporter = Reporter(self.router_id or identifier, self.local_as, identifier, report_to)

    def _settle_topology(self, now: float) -> list[Condition]:
        for _, selected in self.rib.tables.settle([Safi.LINK_STATE] if now >= self._topology_due else []):
            for path, nlri in selected.items():
                for item in cast(list[bytes], nlri):
                    database = self.received_reports if is_report(item) else self.topology
                    if path is None:
                        database.forget(item)
                        continue
                    for refusal in database.learn(item, path.advertisement.attributes.link_state):
                        self.rib.refuse(self.rib.peers[path.session.peer], refusal, now)
            self._topology_due = now + self.topology.learnt * _HOLD_PER_NLRI
        sources = (self.config.sids, self.topology.version)
        if sources == self._sids_built_from:
            return []
        self._sids_built_from = sources
        self.network.sids = SidDatabase(self.config.sids, self.topology)
        self._network_changed = True
        before, self._conditions = self._conditions, self.network.sids.conditions
        return sorted(self._conditions - before, key=str)

    def _settle_candidate_paths(self) -> None:
        for _, selected in self.rib.tables.settle([Safi.SR_POLICY]):
            by_path = cast("dict[Path | None, list[PolicyNlri]]", selected)
            received = [(it, self._candidate_path(it, path)) for path, nlri in by_path.items() for it in nlri]
            for (distinguisher, color, endpoint), candidate in received:
                self.policies.set_path(PolicyKey(color, endpoint), distinguisher, candidate)

    def _candidate_path(self, nlri: PolicyNlri, path: Path | None) -> CandidatePath | None:
        if path is None or why_unusable(nlri, path, self.config.bgp):
            return None
        return from_bgp(nlri, path.advertisement.attributes, path.session)

    def _check_convergence(self, now: float) -> None:
        if self.converged:
            return
        # Nothing says which peers of a range are still to come, so only the timer ends the wait for them.
        known = self._neighbors_known and not self.rib.ranges
        complete = known and all(peer.synchronised for peer in self.rib.peers.values())
        busy = self.policies.pending or self.rib.tables.is_unsettled(Family.LINK_STATE)
        # An earlier run may have left a dead list, and must not be undone before that is known again.
        busy = busy or bool(self.liveness.unproven)
        if (complete and not busy) or now >= self._started + self.config.relearn_time:
            self.converged = True
            self.policies.release_unclaimed()

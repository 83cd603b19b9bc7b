"""Computes one path on one version of the topology.

Most requests take the quick way: the best path under the link constraints, from a shortest-path tree
that all requests with those constraints share, encoded as SIDs. If that path breaks a bound or misses an
address, a search finds the best that does not. If its SIDs are too many, another searches among SID lists.
"""

from collections import Counter
from collections.abc import Hashable, Sequence
from math import inf
from typing import NamedTuple

from bgpsrte.topology.encoding import encode
from bgpsrte.topology.graph import Graph
from bgpsrte.topology.hops import Interface
from bgpsrte.topology.igp import Igp
from bgpsrte.topology.intent import Intent, Protection
from bgpsrte.topology.network import Edge, EdgeKey, Network
from bgpsrte.topology.outcome import ComputedPath, NoPath, PathLink
from bgpsrte.topology.rules import Exclusion, Rules, listed, static_exclusions
from bgpsrte.topology.search import WORK_LIMIT, Search, SearchLimit
from bgpsrte.topology.steps import Step, Steps, sid_list
from bgpsrte.wire.family import IPAddress
from bgpsrte.wire.link_state import SPF
from bgpsrte.wire.sr_policy import Plane

_CACHED_RULES = 64
_STEPS_PER_PATH = 200
"""A search tries about this many steps in the time that the quick way takes."""


class Request(NamedTuple):
    order: tuple[int, ...]
    endpoint: IPAddress
    intent: Intent
    msd: int | None

    @property
    def ip_version(self) -> int:
        return 6 if self.intent.plane is Plane.SRV6 else self.endpoint.version


class Solution(NamedTuple):
    path: ComputedPath
    edges: Sequence[Edge]
    uses: Counter[Interface]
    """How many of the segments cross each interface."""
    consulted: frozenset[EdgeKey] | None
    """The only edges whose loss can change the path. None if any may."""


class Solver:
    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.networks: dict[int, Network] = {}
        self.work = 0
        """Effort so far, in paths computed the quick way."""
        self._igps: dict[tuple[int, int], Igp] = {}
        self._rules: dict[Hashable, Rules] = {}

    def network(self, ip_version: int) -> Network:
        if ip_version not in self.networks:
            self.networks[ip_version] = Network(self.graph, ip_version)
        return self.networks[ip_version]

    def solve(self, request: Request, contested: Sequence[Exclusion]) -> Solution | NoPath:
        """`contested` is what other paths have taken."""
        self.work += 1
        graph, intent, endpoint = self.graph, request.intent, request.endpoint
        if not graph.nodes:
            return NoPath("the topology is empty")
        if graph.headend is None or graph.headend.pseudonode:
            return NoPath(f"no node of the topology has our router ID ({graph.router_id or 'unknown'})")
        network = self.network(request.ip_version)
        owners = [network.numbers[node] for node in graph.owners(endpoint) if node in network.numbers]
        headend = network.numbers[graph.headend.id]
        if len(owners) != 1:
            return NoPath(f"{len(owners) or 'no'} nodes of the topology have the address {endpoint}")
        if owners == [headend]:
            return NoPath(f"{endpoint} is this headend")
        algorithm = intent.algorithm or SPF
        igp = self._igps.setdefault((network.ip_version, algorithm), Igp(network, algorithm))
        if not igp.known:
            return NoPath(f"no usable definition of SID algorithm {algorithm} is advertised")
        rules = self._rules_for(igp, headend, intent, contested)
        if rules.distances[owners[0]] == inf:
            self.work += len(rules.exclusions)
            culprit = rules.culprit(owners[0])
            return NoPath(f"no path to {endpoint} {culprit}" if culprit else f"no links lead to {endpoint}")
        return self._find(Steps(rules, igp, intent), owners[0], request)

    def _rules_for(self, igp: Igp, headend: int, intent: Intent, contested: Sequence[Exclusion]) -> Rules:
        taken = tuple(each for each in contested if each.edges)
        bounded = intent.bound and intent.bound.metric
        key = (igp, intent.metric, bounded, intent.affinity, intent.srlg, intent.addresses, taken)
        rules = self._rules.pop(key, None)
        if rules is None:
            rules = Rules(igp.network, headend, intent, (*static_exclusions(igp, headend, intent), *taken))
            if len(self._rules) == _CACHED_RULES:
                del self._rules[next(iter(self._rules))]
        self._rules[key] = rules
        return rules

    def _find(self, steps: Steps, target: int, request: Request) -> Solution | NoPath:
        rules, intent = steps.rules, request.intent
        bound = intent.bound.value if intent.bound else inf
        max_sids = min(inf if limit is None else limit for limit in (intent.max_sids, request.msd))
        if steps.srv6 and not steps.has_sid(target):
            return NoPath(f"{request.endpoint} has no End SID of algorithm {intent.algorithm or SPF}")
        edges = rules.best_walk(target)
        walk: Sequence[Step] | None = [steps.hop(edge) for edge in edges]
        search = None
        try:
            if walk and not _satisfies(walk, bound, rules.all_marks):
                search = Search(steps, target, bound)
                walk = search.best_walk()
            if not walk:
                least = search.least_bound_cost[rules.headend] if search else 0
                return NoPath(f"no path to {request.endpoint} {_unmet(intent, least)}")
            best = int(sum(hop.cost for hop in walk))
            # The margin is spent only where it saves a SID.
            ceilings = dict.fromkeys((best, intent.margin.above(best)))
            lists = [each for ceiling in ceilings if (each := encode(steps, walk, ceiling, bound))]
            segments: Sequence[Step] | None
            segments = min(lists, key=lambda each: len(sid_list(each, steps.srv6)), default=None)
            encodable = segments is not None
            if segments is None or len(sid_list(segments, steps.srv6)) > max_sids:
                search = search or Search(steps, target, bound)
                segments = search.best_segments(best, max_sids)
            if segments is None:
                encodable = encodable or bool(search and max_sids < inf and search.best_segments(best, inf))
                return NoPath(f"no path to {request.endpoint} {_unfit(request, max_sids, encodable)}")
        except SearchLimit:
            return NoPath(
                f"the search for a path within the bounds and inclusions stopped after {WORK_LIMIT} steps"
            )
        finally:
            self.work += 2 + search.work // _STEPS_PER_PATH if search else 0
        consulted = (
            None if search else frozenset(rules.network.edges[e].key for e in (*edges, *steps.consulted))
        )
        return _solution(rules.network, segments, intent, consulted)


def _satisfies(walk: Sequence[Step], bound: float, marks: int) -> bool:
    for hop in walk:
        bound -= hop.bound_cost
        marks &= ~hop.marks
    return bound >= 0 and not marks


def _unmet(intent: Intent, least_bound_cost: float) -> str:
    unmet = []
    if intent.bound:
        unmet.append(f"the cumulative {intent.bound.metric} bound {intent.bound.value}")
        if least_bound_cost > intent.bound.value:
            return f"meets {unmet[0]}: the least is {int(least_bound_cost)}"
    if intent.addresses.include_any:
        unmet.append(f"address include-any {listed(intent.addresses.include_any)}")
    if intent.addresses.include_all:
        unmet.append(f"address include-all {listed(intent.addresses.include_all)}")
    return f"meets {' and '.join(unmet)}"


def _unfit(request: Request, max_sids: float, encodable: bool) -> str:
    intent = request.intent
    if encodable:
        return f"fits {'max-sids' if max_sids == intent.max_sids else 'the MSD of'} {max_sids}"
    strict = intent.protection in (Protection.PROTECTED_ONLY, Protection.UNPROTECTED_ONLY)
    adjacencies = f" and {intent.protection} adjacencies" if strict else ""
    return f"can be built from the {intent.plane} SIDs of algorithm {intent.algorithm or SPF}{adjacencies}"


def _solution(
    network: Network, segments: Sequence[Step], intent: Intent, consulted: frozenset[EdgeKey] | None
) -> Solution:
    edges = [network.edges[edge] for step in segments for edge in step.edges]
    links = {
        (edge.key[0], link.local, link.remote): PathLink(
            link.local, link.remote, link.local_addresses, link.local_interface
        )
        for edge in edges
        for link in (edge.hop.link, edge.hop.onward)
        if link
    }
    path = ComputedPath(
        sid_list(segments, intent.plane is Plane.SRV6),
        int(sum(step.cost for step in segments)),
        intent.bandwidth,
        tuple(links[key] for key in sorted(links)),
    )
    uses = Counter(each for step in segments for each in {network.edges[edge].key[0] for edge in step.edges})
    return Solution(path, edges, uses, consulted)

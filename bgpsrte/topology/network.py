"""The routers and hops of one address family, numbered for path computation.

One rustworkx graph serves every metric and constraint: its edges hold their own numbers, and each
shortest-path run brings a list of weights, infinite for an edge that is left out.
"""

from array import array
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from math import inf
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from bgpsrte.topology.graph import Graph
from bgpsrte.topology.hops import Hop, Interface
from bgpsrte.topology.intent import Metric
from bgpsrte.wire.family import IPAddress
from bgpsrte.wire.link_state import Link

if TYPE_CHECKING:
    from rustworkx import PyDiGraph

_IPV6_TOPOLOGY = 2
"""RFC 5120 7.5."""

Key = TypeVar("Key")
EdgeKey = tuple[Interface, str, str]


class Edge(NamedTuple):
    key: EdgeKey
    """The same in every version of the topology."""
    source: int
    target: int
    hop: Hop


class Network:
    def __init__(self, graph: Graph, ip_version: int) -> None:
        self.graph = graph
        self.ip_version = ip_version
        self.multi_topology = any(link.topology == _IPV6_TOPOLOGY for link in graph.links)
        topology = _IPV6_TOPOLOGY if self.multi_topology and ip_version == 6 else 0
        self.routers = [node for node in graph.nodes.values() if not node.pseudonode]
        self.numbers = numbers = {node.id: number for number, node in enumerate(self.routers)}
        self.edges = [
            Edge(
                (hop.interface, hop.target, hop.link.area), numbers[hop.link.local], numbers[hop.target], hop
            )
            for hop in graph.hops
            if hop.link.topology == topology
        ]
        self.edges.sort(key=lambda edge: edge.key)
        self.into: list[list[tuple[int, int]]] = [[] for _ in self.routers]
        """For each router, the number and the source of each edge that arrives."""
        self.out_of: list[list[int]] = [[] for _ in self.routers]
        for number, edge in enumerate(self.edges):
            self.into[edge.target].append((number, edge.source))
            self.out_of[edge.source].append(number)
        self._costs: dict[Metric, list[float]] = {}
        self._digraphs: dict[bool, PyDiGraph[None, int]] = {}

    def costs(self, metric: Metric) -> Sequence[float]:
        """By edge; infinite where the metric is not advertised."""
        if metric not in self._costs:
            self._costs[metric] = [_cost(edge.hop.link, metric) for edge in self.edges]
        return self._costs[metric]

    def distances(
        self, starts: Mapping[int, float], weights: Sequence[float], backward: bool = False
    ) -> Sequence[float]:
        """From the nearest of the starts to each router, or back. Each start comes with its own distance."""
        # Imported late: with numpy it takes tens of megabytes that most headends never need.
        import rustworkx

        count = len(self.routers)
        if backward not in self._digraphs:
            digraph = self._digraphs[backward] = rustworkx.PyDiGraph()
            digraph.add_nodes_from([None] * count)
            digraph.add_edges_from(
                [
                    (edge.target, edge.source, number) if backward else (edge.source, edge.target, number)
                    for number, edge in enumerate(self.edges)
                ]
            )
        digraph = self._digraphs[backward]
        origin = digraph.add_node(None)
        digraph.add_edges_from([(origin, router, n) for n, router in enumerate(starts, len(weights))])
        weight = [*weights, *starts.values()].__getitem__
        reached = rustworkx.digraph_dijkstra_shortest_path_lengths(digraph, origin, weight)
        digraph.remove_node(origin)
        distances = array("d", [inf]) * count
        for router, distance in reached.items():
            distances[router] = distance
        return distances

    @cached_property
    def overloaded(self) -> frozenset[int]:
        return frozenset(number for number, node in enumerate(self.routers) if node.overloaded)

    @cached_property
    def edge_areas(self) -> Sequence[frozenset[str]]:
        """By edge, all the areas in which its interface is advertised with this IGP metric."""
        if len(names := frozenset(edge.hop.link.area for edge in self.edges)) == 1:
            return [names] * len(self.edges)
        areas = defaultdict(set)
        keys = [(edge.key[:2], edge.hop.link.igp_metric) for edge in self.edges]
        for key, edge in zip(keys, self.edges, strict=True):
            areas[key].add(edge.hop.link.area)
        return [frozenset(areas[key]) for key in keys]

    @cached_property
    def router_areas(self) -> Sequence[frozenset[str]]:
        areas: list[set[str]] = [set() for _ in self.routers]
        for edge in self.edges:
            if edge.hop.link.in_spf:
                areas[edge.source].add(edge.hop.link.area)
                areas[edge.target].add(edge.hop.link.area)
        return [frozenset(each) for each in areas]

    def touching(self, address: IPAddress) -> set[int]:
        """The edges with the address at either end, on the interface or as the router's own."""
        edges = set(self._by_address.get(address, ()))
        for name in self.graph.node_addresses.get(address, ()):
            if (router := self.numbers.get(name)) is not None:
                edges.update(self.out_of[router], (number for number, _ in self.into[router]))
        return edges

    @cached_property
    def _by_address(self) -> Mapping[IPAddress, set[int]]:
        return self._index(lambda edge: edge.hop.link.local_addresses + edge.hop.remote_addresses)

    @cached_property
    def by_interface(self) -> Mapping[Interface, set[int]]:
        return self._index(lambda edge: edge.key[:1])

    @cached_property
    def by_medium(self) -> Mapping[Hashable, set[int]]:
        return self._index(lambda edge: [self.medium(edge)])

    @cached_property
    def by_srlg(self) -> Mapping[int, set[int]]:
        return self._index(lambda edge: edge.hop.link.srlgs)

    @cached_property
    def by_affinity(self) -> Mapping[int, set[int]]:
        return self._index(lambda edge: _bits(edge.hop.link.affinity))

    def _index(self, keys: Callable[[Edge], Iterable[Key]]) -> Mapping[Key, set[int]]:
        edges = defaultdict(set)
        for number, edge in enumerate(self.edges):
            for key in keys(edge):
                edges[key].add(number)
        return edges

    @cached_property
    def capacities(self) -> Mapping[Interface, int]:
        """Zero where no bandwidth is advertised."""
        return {edge.key[0]: edge.hop.link.bandwidth or 0 for edge in self.edges}

    def slower_than(self, bandwidth: int) -> Sequence[int]:
        capacities, edges = self._by_capacity
        return edges[: bisect_left(capacities, bandwidth)]

    @cached_property
    def _by_capacity(self) -> tuple[list[int], list[int]]:
        ranked = sorted((self.capacities[edge.key[0]], number) for number, edge in enumerate(self.edges))
        return [capacity for capacity, _ in ranked], [number for _, number in ranked]

    @cached_property
    def srgb_sizes(self) -> Sequence[int]:
        return [sum(labels.size for labels in self.graph.srgb(node.id)) for node in self.routers]

    def medium(self, edge: Edge) -> Hashable:
        """What fails as one. Topologies name a cable differently, so there parallel ones count as one."""
        if self.multi_topology and not edge.hop.onward:
            return frozenset((edge.hop.link.local, edge.hop.target))
        return edge.hop.medium


def _bits(mask: int) -> list[int]:
    return [bit for bit, digit in enumerate(reversed(f"{mask:b}")) if digit == "1"] if mask else []


def _cost(link: Link, metric: Metric) -> float:
    cost = link.igp_metric
    if metric is Metric.LATENCY:
        cost = link.delay
    elif metric is Metric.TE and link.te_metric is not None:
        cost = link.te_metric
    return inf if cost is None else float(cost)

"""Times 1,000 dynamic paths on 1,000 nodes and 4,000 links, and again after a link fails.

Run it from the project's root: python -m benchmarks.dynamic_paths
"""

import random
import time
from collections import Counter
from ipaddress import IPv4Address

from bgpsrte.sids.config import SidConfig
from bgpsrte.sids.database import SidDatabase
from bgpsrte.topology.computer import PathComputer
from bgpsrte.topology.config import TopologyConfig
from bgpsrte.topology.intent import Intent, LinkRule, Margin, Metric
from bgpsrte.topology.outcome import ComputedPath
from bgpsrte.wire.link_state import AdjacencySid, Link
from bgpsrte.wire.sr_policy import Plane
from tests.support.link_state import advertisements, learnt, link_advertisement
from tests.support.networks import end_x, loopback, name, node, prefixes

NODES, LINKS, PATHS, MSD = 1000, 4000, 1000, 10
TEMPLATES = (
    Intent(Plane.MPLS, Metric.LATENCY),
    Intent(Plane.MPLS, Metric.TE, Margin(10, relative=True)),
    Intent(Plane.MPLS, affinity=LinkRule(exclude_any=frozenset({0}))),
    Intent(Plane.MPLS, Metric.LATENCY, srlg=LinkRule(exclude_any=frozenset({1, 2}))),
    Intent(Plane.MPLS, Metric.TE, bandwidth=1_000_000),
)


def random_network(rng):
    """A ring with random chords. The three metrics are independent, so most paths need several SIDs."""
    routers = range(1, NODES + 1)
    cables = [(router, router % NODES + 1) for router in routers]
    cables += [rng.sample(routers, 2) for _ in range(LINKS - NODES)]
    links = []
    for cable, ends in enumerate(cables):
        fields = {
            "igp_metric": rng.choice([10, 10, 20, 50]),
            "te_metric": rng.randint(1, 100),
            "delay": rng.randint(100, 10_000),
            "affinity": int(rng.random() < 0.1),
            "srlgs": frozenset({rng.randrange(50)}),
            "bandwidth": 125_000_000,
        }
        addresses = [(IPv4Address("100.64.0.0") + 2 * cable + side,) for side in (0, 1)]
        for near, far in ((0, 1), (1, 0)):
            sids = (AdjacencySid(24000 + cable), AdjacencySid(end_x(cable, ends[near])))
            links.append(
                Link(name(ends[near]), name(ends[far]), addresses[near], addresses[far], sids=sids, **fields)
            )
    return TopologyConfig(
        tuple(map(node, routers)), tuple(links), tuple(p for n in routers for p in prefixes(n))
    )


def timed(title, work):
    start = time.process_time()
    result = work()
    print(f"{title:<44}{time.process_time() - start:6.2f} s of CPU")
    return result


def settle(computer):
    changed, slices = 0, [0.0]
    while computer.pending:
        start = time.process_time()
        changed += len(computer.run(20))
        slices.append(time.process_time() - start)
    return f"  {changed} changed; the longest turn took {max(slices) * 1000:.0f} ms"


def race(config, pairs, plane):
    topology = timed("learn the topology", lambda: learnt(*pairs))
    computer = PathComputer(topology)
    for key in range(PATHS):
        intent = TEMPLATES[key % len(TEMPLATES)]._replace(plane=plane)
        computer.request(key, (key,), loopback(2 + key % (NODES - 1)), intent, MSD)
    print(timed(f"compute {PATHS} {plane} paths", lambda: settle(computer)))
    paths = [path for path in map(computer.result, range(PATHS)) if isinstance(path, ComputedPath)]
    print(
        f"  {len(paths)} found, of {sum(len(path.sids) for path in paths) / len(paths):.1f} SIDs on average"
    )
    [(busiest, _)] = Counter(link.local_addresses for path in paths for link in path.links).most_common(1)
    for link in config.links:
        if busiest in (link.local_addresses, link.remote_addresses):
            topology.forget(link_advertisement(link)[0])
    print(timed("compute again after the busiest link fails", lambda: settle(computer)))
    timed("rebuild the SID database", lambda: SidDatabase(SidConfig(), topology).conditions())


if __name__ == "__main__":
    network = random_network(random.Random(1))
    for each in Plane:
        race(network, advertisements(network), each)

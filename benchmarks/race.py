"""From the first UPDATE until the kernel holds every route: BIRD, FRR, bgpsrte and the kernel alone."""

import time
from functools import cache, partial
from ipaddress import ip_address

from benchmarks.arena import Arena, median_and_range, megabytes
from benchmarks.feeds import Feed, announcing
from benchmarks.routers import BUILDS, Bgpsrte, start_bird, start_frr
from bgpsrte.dataplane.interface import Options
from bgpsrte.dataplane.linux.route import RouteTemplate
from bgpsrte.engine.forwarding import MAIN_TABLE
from bgpsrte.wire.family import Afi

_VRF = 'headend: {vrf: [{name: blue, table: 100, import-route-target: ["65000:1"]}]}'


@cache
def _octets(feed):
    return b"".join(announcing(feed.announcements()))


def _clock(sender, octets, wait):
    start = time.perf_counter()
    sender.send(octets)
    wait()
    return time.perf_counter() - start


def _peer(start):
    def run(feed):
        octets = _octets(feed)
        with Arena() as arena:
            pids = start(arena)
            return _clock(arena.connect(), octets, lambda: arena.wait_for_routes(feed)), megabytes(pids)

    return run


def load(arena, feed, *options, config=None, hold_time=180, build="bgpsrte"):
    """A headend with the feed's policies and every route steered, and the seconds that the routes took."""
    octets, headend = _octets(feed), Bgpsrte(arena, *options, config=config, build=build)
    sender = arena.connect(hold_time)
    sender.send(b"".join(announcing(feed.policies())))
    headend.wait_for_policies(len(feed.policy_keys()))
    in_kernel = "none" not in options
    seconds = _clock(
        sender,
        octets,
        lambda: arena.wait_for_routes(feed) if in_kernel else headend.wait_for_steered(feed.routes),
    )
    headend.wait_for_steered(feed.routes)
    return headend, sender, seconds


def _builds(*options, config=None):
    def run(build, feed):
        with Arena() as arena:
            headend, _, seconds = load(arena, feed, *options, config=config, build=build)
            return seconds, megabytes(headend.pids)

    return {build: partial(run, build) for build in BUILDS}


def kernel(feed):
    """The very requests that bgpsrte sends, packed beforehand, in the order of the feed."""
    afi, hops = Afi.IPV4 if feed.version == 4 else Afi.IPV6, [hop for _, hop in feed.policy_keys()]
    with Arena() as arena:
        members = {hop: number for number, hop in enumerate(dict.fromkeys(hops), 1)}
        arena.router.ip(
            *(f"nexthop add id {number} via {ip_address(hop)} dev eth1" for hop, number in members.items()),
            *(f"nexthop add id {1000 + number} group {members[hop]}" for number, hop in enumerate(hops)),
        )
        template = RouteTemplate(True, MAIN_TABLE, afi, Options())
        requests = [
            request
            for number in range(feed.routes)
            for request in template.requests(
                [feed.prefix(number)], 1000 + number // feed.per_update % len(hops)
            )
        ]
        start = time.perf_counter()
        assert not arena.netlink.write(requests)
        arena.wait_for_routes(feed)
        return time.perf_counter() - start, None


ALL = {"BIRD": _peer(start_bird), "FRR": _peer(start_frr), **_builds(), "kernel alone": kernel}


def _race(title, feed, runs, contestants=ALL):
    print(title)
    results = {name: [] for name in contestants}
    for _ in range(runs):
        for name, run in contestants.items():
            results[name].append(run(feed))
    for name, measured in results.items():
        seconds, memory = zip(*measured, strict=True)
        peak = f"{max(memory):6.0f} MB" if memory[0] else ""
        print(f"  {name:<14}{median_and_range(seconds)} {peak}")
    _octets.cache_clear()


def race(runs):
    _race("1,000,000 IPv4 routes, 10 per UPDATE", Feed(1_000_000), runs)


def feeds(runs):
    _race("100,000 IPv4 routes, 10 per UPDATE", Feed(100_000), runs, _builds())
    _race("100,000 IPv4 routes, 1 per UPDATE", Feed(100_000, per_update=1), runs)
    _race("1,000,000 IPv4 routes, every UPDATE with its own attributes", Feed(1_000_000, distinct=True), runs)
    _race("1,000,000 IPv6 routes", Feed(1_000_000, version=6), runs)
    dry_run = _builds("--dataplane", "none", config=_VRF)
    _race("1,000,000 VPN-IPv4 routes, dry run (labels need MPLS)", Feed(1_000_000, vpn=True), runs, dry_run)

"""How fast candidate paths are taken in, and how fast a change of active path reaches the kernel."""

import socket
import threading
import time
from contextlib import closing, suppress
from itertools import chain, cycle, islice
from statistics import median, quantiles

from benchmarks.arena import Arena, median_and_range, megabytes
from benchmarks.feeds import IMPLICIT_NULL, NEXT_HOPS, Feed, announcing, withdrawing
from benchmarks.race import load
from benchmarks.routers import BUILDS, Bgpsrte
from bgpsrte.dataplane.linux.netlink import Netlink
from bgpsrte.dataplane.linux.nexthop import get_object
from tests.support.engine import policy, route
from tests.support.waiting import wait_for

PATHS, CHANGES = 50_000, 100


def _intake(per_policy, runs):
    """One route for each policy comes last. Steered-only, so a route shows that its policy is programmed.

    Every path has a name of its own, so that no decoded attribute serves twice.
    """
    feed = Feed(PATHS // per_policy, per_update=1, colors=PATHS // per_policy // NEXT_HOPS)
    paths = (
        policy(
            IMPLICIT_NULL,
            color=color,
            endpoint=endpoint,
            distinguisher=number,
            preference=100 + number,
            candidate_path_name=f"{color}-{endpoint}-{number}".encode(),
        )
        for color, endpoint in feed.policy_keys()
        for number in range(per_policy)
    )
    octets = b"".join(announcing(chain(paths, feed.announcements())))
    results = {build: [] for build in BUILDS}
    for build in [*BUILDS] * runs:
        with Arena() as arena:
            headend = Bgpsrte(arena, config="headend: {steering: {steered-only: true}}", build=build)
            sender = arena.connect()
            start = time.perf_counter()
            sender.send(octets)
            arena.wait_for_routes(feed)
            results[build].append((time.perf_counter() - start, megabytes(headend.pids)))
    for build, measured in results.items():
        seconds, memory = zip(*measured, strict=True)
        print(
            f"  {feed.routes:,} policies, {build:<9}{median_and_range(seconds)}, "
            f"{PATHS / median(seconds):,.0f} a second, {max(memory):.0f} MB"
        )


def candidate_paths(runs):
    print(f"{PATHS:,} candidate paths, and for each policy a route and a kernel group")
    for per_policy in (5, 2, 1):
        _intake(per_policy, runs)


class PathChanges:
    """Times changes of a policy's active path, from the UPDATE until packets take the new one.

    Without MPLS two implicit-null paths forward alike, so the other path is one that drops.
    """

    def __init__(self, arena, sender, color, endpoint):
        self._sender, is_ipv4 = sender, "." in endpoint
        self._host = "10.201.0.1" if is_ipv4 else "fd21::1"
        arena.peer.ip(
            *(f"address add {each} dev eth1{' nodad' * (not is_ipv4)}" for each in (endpoint, self._host))
        )
        active = policy(IMPLICIT_NULL, color=color, endpoint=endpoint)
        dropping = policy([], color=color, endpoint=endpoint, distinguisher=2, drop_upon_invalid=True)
        steered = route(self._host, colors=[color], next_hop=endpoint)
        self._changes = cycle([(*withdrawing([active]), False), (*announcing([active]), True)])
        family = socket.AF_INET if is_ipv4 else socket.AF_INET6
        self._socket = arena.enter_context(arena.router.socket(family, socket.SOCK_DGRAM))
        with arena.router.entered():
            self._netlink = arena.enter_context(closing(Netlink()))
        sender.send(b"".join(announcing([active, dropping, steered])))
        wait_for(self._is_forwarded, "the route")

    def _is_forwarded(self):
        with suppress(OSError):
            return bool(self._socket.sendto(b"?", (self._host, 9)))
        return False

    def until(self, done):
        """Yields milliseconds: until packets have moved, and until the kernel takes other requests again."""
        while not done.wait(0.05):  # The old member's deletion is not part of the next change.
            start, (update, forwards) = time.perf_counter(), next(self._changes)
            self._sender.send(update)
            while self._is_forwarded() != forwards:
                time.sleep(0.0005)
            moved = time.perf_counter()
            get_object(self._netlink, 1)  # It waits for the lock that the replace holds.
            yield (moved - start) * 1000, (time.perf_counter() - start) * 1000


def _changes(feed, compat_mode, count):
    [(color, endpoint)] = feed.policy_keys()
    with Arena(compat_mode) as arena:
        _, sender, _ = load(arena, feed)
        return list(islice(PathChanges(arena, sender, color, endpoint).until(threading.Event()), count))


def path_change(runs):
    print("A change of active path: median / 99th percentile, in ms from the UPDATE")
    for version, compat_mode in ((4, 0), (4, 1), (6, 0), (6, 1)):
        for routes in (100, 1_000_000):
            count = CHANGES if routes == 100 or (version, compat_mode) == (4, 0) else CHANGES // 5
            changes = _changes(Feed(routes, version=version, next_hops=1, colors=1), compat_mode, count)
            moved, free = (
                f"{median(times):6.1f} / {quantiles(times, n=100, method='inclusive')[98]:6.1f}"
                for times in zip(*changes, strict=True)
            )
            case = f"IPv{version}, nexthop_compat_mode {compat_mode}, {routes:>9,} routes"
            print(f"  {case}: packets move {moved}, the kernel is free {free}")

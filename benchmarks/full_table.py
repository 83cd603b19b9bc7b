"""A full table from each of two route reflectors: the load, the memory, and the loss of one reflector."""

import contextlib
import os
import threading
import time
from functools import partial
from statistics import median

from benchmarks import tables
from benchmarks.arena import CONTROLLER, PEER, SECOND_PEER, Arena, median_and_range, megabytes
from benchmarks.feeds import announcing
from benchmarks.policies import PathChanges
from benchmarks.routers import BUILDS, Bgpsrte, start_bird, start_frr
from bgpsrte.dataplane.interface import Options
from bgpsrte.dataplane.linux.route import RouteTemplate
from bgpsrte.engine.forwarding import MAIN_TABLE
from bgpsrte.wire.family import Afi
from tests.support.engine import route

REFLECTORS = (PEER, SECOND_PEER)


def _marker(table, number):
    """A route that only one reflector sends. Once the kernel has it, all before it has been read."""
    announcement = route(f"10.200.{number}.0/24", colors=[1], next_hop=table.next_hop(0))
    return announcing([announcement])[0], announcement[1][0]


def _load(arena, table, feeds, during=contextlib.nullcontext):
    """Seconds for the load, and for a new route just after the first reflector is lost."""
    senders = [arena.connect(address=reflector) for reflector in REFLECTORS]
    markers = [_marker(table, number) for number in range(3)]
    with during():
        start = time.perf_counter()
        for sender, octets, (update, _) in zip(senders, feeds, markers, strict=False):
            threading.Thread(target=sender.send, args=(octets + update,), daemon=True).start()
        for _, prefix in markers[:2]:
            arena.wait_for_route(prefix)
        arena.wait_for_routes(table)
        loaded = time.perf_counter() - start
    arena.wait_until_idle()
    with during():
        senders[0].close()
        time.sleep(0.05)
        start = time.perf_counter()
        senders[1].send(markers[2][0])
        arena.wait_for_route(markers[2][1])
        waited = time.perf_counter() - start
        time.sleep(1)
    arena.wait_until_idle()
    return loaded, waited


def _router(start, release, table, feeds):
    with Arena() as arena:
        pids = start(arena, REFLECTORS, release)
        return *_load(arena, table, feeds), megabytes(pids)


def _headend(arena, table, build):
    headend = Bgpsrte(arena, peers=(*REFLECTORS, CONTROLLER), build=build)
    controller = arena.connect(address=CONTROLLER)
    controller.send(b"".join(announcing(table.policies())))
    headend.wait_for_policies(len(table.policy_keys()))
    return headend, controller


def _bgpsrte(build, table, feeds):
    with Arena() as arena:
        headend, _ = _headend(arena, table, build)
        measured = *_load(arena, table, feeds), megabytes(headend.pids)
        headend.wait_for_steered(table.routes + 2)
        return measured


def _urgent_work(build, table, feeds):
    """A policy of its own changes path again and again while the table loads, and while a reflector goes."""
    with Arena(compat_mode=0) as arena:
        headend, controller = _headend(arena, table, build)
        changes, phases, writes = PathChanges(arena, controller, 99, table.next_hop(0)), [], []

        @contextlib.contextmanager
        def during():
            done = threading.Event()
            phases.append(times := [])
            writes.append(headend.metric("kernel_writes_total"))
            thread = threading.Thread(target=lambda: times.extend(moved for moved, _ in changes.until(done)))
            thread.start()
            yield
            done.set()
            thread.join()

        _load(arena, table, feeds, during)
        for title, times in zip(("the load", "a reflector's loss"), phases, strict=True):
            late = sum(each > 50 for each in times)
            print(
                f"  {build}: a change of path during {title}: median {median(times):.0f} ms, "
                f"slowest {max(times):.0f} ms; {late} of {len(times)} over 50 ms"
            )
        written = headend.metric("kernel_writes_total") - writes[1]
        print(f"  Kernel writes after the loss: {written:.0f}, with those of the {len(times)} changes")


def _kernel_stalls(table):
    """A change of path must wait for the routing lock, which Linux holds while it resizes its trie."""
    with Arena(compat_mode=0) as arena:
        arena.router.ip(f"nexthop add id 1 via {table.next_hop(0)} dev eth1")
        requests = RouteTemplate(True, MAIN_TABLE, Afi.IPV4, Options()).requests(table.prefixes, 1)
        times = []
        for request in requests:
            start = time.perf_counter()
            assert not arena.netlink.write([request])
            times.append((time.perf_counter() - start) * 1000)
    late = sum(each > 50 for each in times)
    print(f"  The kernel alone, adding one route at a time: slowest {max(times):.0f} ms; {late} over 50 ms")


CONTESTANTS = {
    "BIRD 2": partial(_router, start_bird, "debian12"),
    "BIRD 3": partial(_router, start_bird, "debian13"),
    "FRR 8": partial(_router, start_frr, "debian12"),
    "FRR 10": partial(_router, start_frr, "debian13"),
    **{build: partial(_bgpsrte, build) for build in BUILDS},
}


def full_table(runs):
    """BENCH_MRT names a table dump to send instead. BENCH_ONLY names some of the contestants, by commas."""
    table = (
        tables.from_dump(dump) if (dump := os.environ.get("BENCH_MRT")) else tables.like_the_internet(10**6)
    )
    feeds = [b"".join(table.reflected_by(reflector)) for reflector in REFLECTORS]
    print(f"{table.routes:,} IPv4 routes in {len(table.groups):,} UPDATEs from each of two reflectors")
    names = os.environ.get("BENCH_ONLY", ",".join([*CONTESTANTS, "urgent"])).split(",")
    results = {name: [] for name in CONTESTANTS if name in names}
    for _ in range(runs):
        for name, measured in results.items():
            measured.append(CONTESTANTS[name](table, feeds))
    for name, measured in results.items():
        seconds, waits, memory = zip(*measured, strict=True)
        print(
            f"  {name:<10}{median_and_range(seconds)} "
            f"{max(memory):6.0f} MB; a new route after a reflector's loss waits {median(waits) * 1000:.0f} ms"
        )
    if "urgent" in names:
        for build in BUILDS:
            _urgent_work(build, table, feeds)
        _kernel_stalls(table)

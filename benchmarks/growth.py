"""What size and time do to the headend: queries on a full table, churn, and replay at two sizes."""

import random
import subprocess
import tempfile
import time
from statistics import median
from urllib.parse import quote

from benchmarks.arena import PATIENCE, PEER, Arena, megabytes
from benchmarks.feeds import Feed, announcing, withdrawing
from benchmarks.race import load
from benchmarks.routers import BUILDS
from bgpsrte.wire.family import Afi, unpack_prefix
from tests.support.captures import Link, pcap
from tests.support.daemon import BGPSRTE
from tests.support.waiting import wait_for

_ROUTES = (
    "ietf-routing:routing/control-plane-protocols/control-plane-protocol=ietf-bgp:bgp,default/ietf-bgp:bgp"
    "/global/afi-safis/afi-safi=ietf-bgp-types:ipv4-unicast/ipv4-unicast/ietf-bgp-srte:routes/"
)
_POLICIES = "ietf-routing:routing/ietf-sr-policy:segment-routing/traffic-engineering/policies/"
# Run by a small process, because a child's peak memory starts from that of the one that forked it.
_PEAK_KILOBYTES = """
import os, subprocess, sys
_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL).pid, 0)
print(usage.ru_maxrss)
sys.exit(bool(status))
"""


def entry(name, *keys):
    """The step of a path that names one entry of a list."""
    return f"{name}={','.join(quote(str(key), safe='') for key in keys)}"


def queries(runs):
    feed, rng = Feed(1_000_000), random.Random(1)

    def prefix():
        return unpack_prefix(Afi.IPV4, feed.prefix(rng.randrange(feed.routes)))

    print("With 1,000,000 routes and a 3 s hold time, at the socket")
    with Arena() as arena:
        headend, sender, _ = load(arena, feed, hold_time=3)
        client = headend.daemon.client
        asked = {
            "one route": lambda: client.get(_ROUTES + entry("route", prefix(), PEER, 0)),
            "one policy": lambda: client.get(_POLICIES + entry("policy", *rng.choice(feed.policy_keys()))),
            "explain": lambda: client.operation("explain-route", {"destination": str(prefix()[1])})["route"],
        }
        for title, ask in asked.items():
            times = []
            for _ in range(100):
                start = time.perf_counter()
                assert ask()
                times.append((time.perf_counter() - start) * 1000)
            print(f"  {title:<12}median {median(times):5.1f} ms, slowest of 100 {max(times):5.1f} ms")
        for form in ("table", "json"):
            start = time.perf_counter()
            command = [
                *("env", "--unset=PYTHONUNBUFFERED"),  # Containers set it, and each line then costs a write.
                *BGPSRTE,
                "show",
                "routes",
                "--limit=0",
                f"--format={form}",
                "--socket",
                headend.daemon.socket,
            ]
            lines = subprocess.run(command, capture_output=True, check=True).stdout.count(b"\n")
            print(f"  show routes, as {form}: {lines:,} lines in {time.perf_counter() - start:.1f} s")
        before = peak = megabytes(headend.pids, "VmRSS")
        start, size = time.perf_counter(), 0
        for number, piece in enumerate(client.stream("")):
            size += len(piece)
            if not number % 100:
                peak = max(peak, megabytes(headend.pids, "VmRSS"))
        print(
            f"  whole tree  {size / 1e6:.0f} MB in {time.perf_counter() - start:.0f} s; "
            f"memory {before:.0f} MB before, at most {peak:.0f} MB during; "
            f"the session {'stayed up' if sender.alive else 'was lost'}"
        )


def churn(runs):
    print("Memory after each round that replaces 100,000 routes with others, of other attributes and colours")
    with Arena() as arena:
        feed = Feed(100_000)
        headend, sender, _ = load(arena, feed)
        sizes = []
        for number in range(1, 21):
            old, feed = feed, Feed(100_000, first=number * 100_000, distinct=True, colors=10 + number % 5)
            sender.send(b"".join(withdrawing(old.announcements()) + announcing(feed.announcements())))
            arena.wait_for_routes(feed)
            wait_for(lambda feed=feed: arena.held(4) == feed.routes, "the old routes to go", PATIENCE)
            sizes.append(megabytes(headend.pids, "VmRSS"))
    print("  " + " ".join(f"{size:.0f}" for size in sizes) + " MB")


def replay(runs):
    print("Replay of a capture with 1,000 policies and one UPDATE of 10 routes in each packet")
    for routes in (100_000, 1_000_000):
        feed, packets = Feed(routes), []
        link = Link(packets)
        link.connect()
        link.establish()
        for update in announcing([*feed.policies(), *feed.announcements()]):
            link.send(update)
        with tempfile.NamedTemporaryFile() as capture:
            capture.write(pcap(packets))
            capture.flush()
            for build, prefix in BUILDS.items():
                start = time.perf_counter()
                command = [BGPSRTE[0], "-c", _PEAK_KILOBYTES, *prefix, *BGPSRTE, "replay", capture.name]
                peak = int(subprocess.run(command, capture_output=True, check=True).stdout) * 1024 / 1e6
                print(f"  {routes:>9,} routes, {build:<9}{time.perf_counter() - start:6.2f} s {peak:5.0f} MB")

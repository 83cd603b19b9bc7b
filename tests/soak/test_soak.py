"""Random abuse of a running headend: a few seconds in `make test`, ten minutes in `make soak`.

The first third has kills. The rest has none, so that the same two processes can show a leak: their memory
in the last quarter of the run is compared with the quarter before it. Where the kernel lacks SRv6 and
MPLS, lists with SIDs are invalid and those of implicit null carry the routes.
"""

import os
import random
import time
from pathlib import Path
from statistics import median
from typing import NamedTuple

import pytest

from tests.soak.storm import Storm
from tests.support.router import installed, ours
from tests.support.seen import comes_to
from tests.support.yang import found

pytestmark = [pytest.mark.live, pytest.mark.slow]

SECONDS = float(os.environ.get("SOAK_SECONDS", "5"))
SEED = int(os.environ.get("SOAK_SEED", "1"))
ACTIONS_PER_PAUSE = 40
WARM_SECONDS = 300
"""In a shorter run the tables and caches are still filling."""
GROWTH = 1.05
"""The allocator's free space alone was seen to add over 2%."""


class Usage(NamedTuple):
    kibibytes: int
    descriptors: int


def usage(pid):
    resident = Path(f"/proc/{pid}/status").read_text().split("VmRSS:")[1].split()[0]
    return Usage(int(resident), len(os.listdir(f"/proc/{pid}/fd")))


def check(storm):
    expected = storm.expected()
    comes_to(installed, storm.node, expected)

    def strays(node):
        """Nexthop objects that serve no group of the state."""
        groups = set(found(storm.daemon.client.get("bgpsrte:status/fib", fields="group"), "nexthop-id"))
        held = {each["id"]: each for each in ours(node, "nexthop")}
        members = {member["id"] for group in groups & held.keys() for member in held[group].get("group", [])}
        return held.keys() - groups - members

    comes_to(strays, storm.node, set())
    return len(expected)


@pytest.mark.timeout(SECONDS + 300)
def test_the_kernel_is_right_at_every_pause_and_nothing_leaks(network):
    print(f"\nseed {SEED}, {SECONDS:.0f} s")
    with Storm(network, random.Random(SEED)) as storm:
        for peer in storm.peers:
            peer.synchronise()
        began, pauses = time.monotonic(), []
        while (progress := (time.monotonic() - began) / SECONDS) < 1 or len(pauses) < 2:
            for _ in range(ACTIONS_PER_PAUSE):
                storm.act()
            if progress < 1 / 3 and len(pauses) % 3 == 0:
                storm.crash()
            routes = check(storm)
            pauses.append((progress, routes, usage(storm.daemon.plugin_pid), usage(storm.daemon.process.pid)))
        storm.daemon.state()
        assert storm.daemon.stop() == 0
        assert not ours(storm.node, "route") + ours(storm.node, "nexthop")
        if "Traceback" not in storm.daemon.log:
            (storm.daemon.directory / "log").write_text("")  # It would be printed, and is long.

    print(f"{len(pauses)} pauses, up to {max(pause[1] for pause in pauses)} routes; {dict(storm.done)}")
    if SECONDS >= WARM_SECONDS:
        for column, name in (2, "plugin"), (3, "ExaBGP"):
            before, after = (
                Usage(
                    *map(
                        median, zip(*(p[column] for p in pauses if start <= p[0] < start + 0.25), strict=True)
                    )
                )
                for start in (0.5, 0.75)
            )
            print(f"{name}: {before} in the third quarter, {after} in the last")
            assert after.kibibytes <= before.kibibytes * GROWTH
            assert after.descriptors <= before.descriptors

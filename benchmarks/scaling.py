"""Grows each dimension tenfold, in the engine and a dry run. Linear growth gives a ratio of about ten."""

import gc
import time
import tracemalloc
from ipaddress import IPv4Address

from bgpsrte.daemon.plugin import GC_THRESHOLDS
from bgpsrte.engine.settings import BgpConfig, Config, Vrf
from bgpsrte.wire.encoder import encode_announcement
from bgpsrte.wire.update import Negotiated, RouteTarget
from tests.support.engine import PEER, Lab, policy, route

_BLUE = Vrf("blue", 100, frozenset({RouteTarget(65000, 1)}))
_PER_UPDATE = 100


def _prefix(number):
    return b"\x18" + (0x140000 + number).to_bytes(3)


def _address(number):
    return str(IPv4Address("198.18.0.1") + number)


def _sent(announcements, peer=PEER):
    return [(peer, encode_announcement(*each, Negotiated())) for each in announcements]


def _vpn(count, *, label_each, idle_vrfs=0):
    """A hundred routes to an UPDATE. The encoder gives an UPDATE one label, so theirs are put in after."""
    shape, _ = route(rd="65000:1", targets=["65000:1"], label=16)
    updates = _sent([policy([16002])])
    for start in range(0, count, _PER_UPDATE):
        [(_, body)] = _sent([(shape, [_prefix(start + n) for n in range(_PER_UPDATE)])])
        head, *rest = body.split(b"\x70\x00\x01\x01")
        labels = ((16 + (start + n) * label_each << 4 | 1).to_bytes(3) for n in range(_PER_UPDATE))
        parts = (b"\x70" + label + part for label, part in zip(labels, rest, strict=True))
        updates.append((PEER, head + b"".join(parts)))
    idle = (Vrf(f"v{n}", 1000 + n, frozenset({RouteTarget(64512, n)})) for n in range(idle_vrfs))
    return Config(BgpConfig((_BLUE, *idle))), updates


def _paths_of_a_policy(count):
    paths = (policy([16002, 20000 + n], distinguisher=n, preference=n) for n in range(count))
    return Config(), _sent([route(), *paths])


def _policies_of_a_color(count):
    """As many next hops look for any endpoint, while policies of ever higher endpoints arrive."""
    routes = [
        route(f"10.{n >> 8}.{n & 255}.0/24", colors=[(100, 2)], next_hop=_address(n)) for n in range(count)
    ]
    return Config(), _sent([*routes, *(policy([16002], endpoint=_address(count + n)) for n in range(count))])


def _peers_of_a_prefix(count):
    shape = route()[0], [_prefix(n) for n in range(500)]
    return Config(), [update for n in range(count) for update in _sent([shape], _address(n))]


def _run(config, updates):
    """Each UPDATE settles by itself, which is the worst case."""
    lab = Lab(config)
    for peer in dict(updates):
        lab.up(peer)
    lab.batch = True
    gc.collect()
    gc.freeze()
    start = time.process_time()
    for peer, body in updates:
        lab.send(body, peer=peer)
        lab.dataplane.apply(lab.headend.settle(lab.now).changes)
    seconds = time.process_time() - start
    gc.unfreeze()
    assert any(lab.dataplane.routes.values())
    return seconds, lab


def _seconds(case, runs):
    return min(_run(*case)[0] for _ in range(runs))


def _octets(case):
    tracemalloc.start()
    _, lab = _run(*case)
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    del lab
    return held


DIMENSIONS = {
    "VPN routes with a label each": (20_000, lambda count: _vpn(count, label_each=True)),
    "Paths of a policy": (1000, _paths_of_a_policy),
    "Policies of a colour, and next hops under CO 10": (500, _policies_of_a_color),
    "Peers of a prefix": (20, _peers_of_a_prefix),
    "VRFs that import nothing (a ratio of one)": (100, lambda n: _vpn(50_000, label_each=False, idle_vrfs=n)),
}


def scaling(runs):
    gc.set_threshold(*GC_THRESHOLDS)
    print("Processor seconds for a size and for ten times that")
    for title, (size, case) in DIMENSIONS.items():
        small, large = (_seconds(case(count), runs) for count in (size, 10 * size))
        print(f"  {title:<50}{size:>7,}: {small:5.2f} s, then {large:5.2f} s; ratio {large / small:4.1f}")
    cases = [_vpn(200_000, label_each=each) for each in (False, True)]
    (one, each), (shared, own) = (_seconds(case, runs) for case in cases), map(_octets, cases)
    print(
        f"  200,000 VPN routes with one label, and with a label each: {one:.2f} s and {each:.2f} s "
        f"({each / one:.1f} times); "
        f"{shared // 200_000} and {own // 200_000} octets a route ({own / shared:.1f} times)"
    )

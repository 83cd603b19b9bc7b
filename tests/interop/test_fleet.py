"""One controller, two GoBGP reflectors, and ten headends that each program a namespace (docs/fleet.md).

The lists are implicit null, so any kernel will do. With steered-only, a prefix is in a headend's kernel
just when that headend holds the policy of the prefix's color.
"""

import contextlib
import socket
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.daemon import Daemon, neighbor
from tests.support.gobgp import client
from tests.support.seen import comes_to, established
from tests.support.site import CONTROLLER, REFLECTOR, SECOND_REFLECTOR
from tests.support.yang import found

pytestmark = [pytest.mark.live, pytest.mark.slow]

NUMBERS = range(1, 11)
REFLECTORS = REFLECTOR, SECOND_REFLECTOR
SHARED = 99
"""The color of a policy for the first two headends."""
RTM_NEWROUTE, RTNLGRP_IPV4_ROUTE, RTNLGRP_NEXTHOP = 24, 7, 32


def address(number):
    return f"10.0.{number}.2"


def announcements(*networks):
    """A policy for each headend and one shared; for each color, a route in each of the networks."""
    targets = {number: [number] for number in NUMBERS} | {SHARED: [1, 2]}
    lines = ["policies:"]
    for color, numbers in targets.items():
        named = ", ".join(map(address, numbers))
        lines.append(f"- {{color: {color}, endpoint: 192.0.2.4, route-targets: [{named}], segments: 3}}")
    lines.append("routes:")
    lines += (
        f"- {{prefix: {network}.{color}.0/24, next-hop: 192.0.2.4, color: {color}}}"
        for network in networks
        for color in targets
    )
    return "\n".join(lines)


def colors(number):
    return [number, SHARED] if number <= 2 else [number]


def installed(node):
    return {route["dst"] for route in node.show("-4 route show proto 73")}


def watch(node):
    """A netlink socket that hears of every change to IPv4 routes and to nexthops."""
    listener = node.socket(socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK, socket.NETLINK_ROUTE)
    listener.bind((0, 1 << RTNLGRP_IPV4_ROUTE - 1 | 1 << RTNLGRP_NEXTHOP - 1))
    return listener


def heard(listener):
    kinds = []
    with contextlib.suppress(BlockingIOError):
        while True:
            kinds.append(int.from_bytes(listener.recv(65536)[4:6], sys.byteorder))
    return kinds


def test_each_headend_installs_only_its_own_and_a_dead_reflector_changes_nothing(network, site, tmp_path):
    clients = [client(each) for each in (CONTROLLER, *map(address, NUMBERS))]
    reflectors = [site.gobgp(*clients, address=each) for each in REFLECTORS]
    nodes = {number: network.node(f"pe{number}") for number in NUMBERS}

    def start(number):
        network.link(site.node, nodes[number], number)
        nodes[number].ip(f"route add 192.0.2.0/24 via 10.0.{number}.1")
        conf = "".join(neighbor(each, address(number), router_id=address(number)) for each in REFLECTORS)
        config = "headend: {steering: {steered-only: true}}"
        return site.enter_context(Daemon(conf, node=nodes[number], config=config))

    with ThreadPoolExecutor(len(NUMBERS)) as pool:
        headends = dict(zip(NUMBERS, pool.map(start, NUMBERS), strict=True))
    controller = site.daemon("".join(neighbor(each, CONTROLLER, router_id=CONTROLLER) for each in REFLECTORS))

    def announce(*networks):
        (tmp_path / "fleet.yaml").write_text(announcements(*networks))
        controller.cli("announce", tmp_path / "fleet.yaml")
        for number, node in nodes.items():
            comes_to(
                installed, node, {f"{each}.{color}.0/24" for each in networks for color in colors(number)}
            )

    def paths(daemon):
        return sum(found(daemon.state(), "neighbor/status/family/paths"))

    announce("198.18")
    for number, headend in headends.items():
        # Eleven policies and eleven routes, from each reflector.
        comes_to(paths, headend, 2 * 22)
        assert found(headend.state(), "policies/policy/color") == colors(number)
        assert set(found(headend.state(), "candidate-path/status/neighbor")) == {REFLECTOR}

    listeners = {number: site.enter_context(watch(node)) for number, node in nodes.items()}
    reflectors[0].process.kill()
    for headend in headends.values():
        comes_to(established, headend, {SECOND_REFLECTOR})
        assert set(found(headend.state(), "candidate-path/status/neighbor")) == {SECOND_REFLECTOR}

    # The new routes come behind anything that the loss caused, and prove that the listeners hear.
    announce("198.18", "198.19")
    for number, listener in listeners.items():
        assert heard(listener) == [RTM_NEWROUTE] * len(colors(number))

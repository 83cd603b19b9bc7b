"""A change of path touches a nexthop group and nothing else."""

import contextlib
import re
import select
import socket
import subprocess

import pytest

from tests.support import core as net
from tests.support.engine import policy, route
from tests.support.waiting import wait_for

pytestmark = pytest.mark.kernel

_RTMGRP_ROUTES = 0x40 | 0x400
PREFIXES = [f"{net.SERVER}/32", *(f"100.64.{number}.0/24" for number in range(50))]


@contextlib.contextmanager
def route_changes(node):
    """Yields a function that tells whether the kernel has notified any IPv4 or IPv6 route since."""
    with node.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as monitor:
        monitor.bind((0, _RTMGRP_ROUTES))
        yield lambda: bool(select.select([monitor], [], [], 0)[0])


@contextlib.contextmanager
def running_ping(node, destination, output):
    """Yields a function that waits for more replies, and returns the sequence numbers of all."""

    def replies():
        return [int(number) for number in re.findall(r"bytes from .* icmp_seq=(\d+) ", output.read_text())]

    def await_more():
        before = len(replies())
        wait_for(lambda: len(replies()) > before + 5, "replies")
        return sorted(replies())

    command = node.command("stdbuf", "-oL", "ping", "-n", "-i", "0.01", destination)
    with output.open("w") as file, subprocess.Popen(command, stdout=file) as process:
        try:
            yield await_more
        finally:
            process.kill()


def test_new_paths_and_a_fall_back_lose_no_packet_and_like_a_drop_rewrite_no_route(core, tmp_path):
    paths = [
        policy([net.MID_SID, net.DECAP4], endpoint="10.0.5.2", distinguisher=1, preference=100),
        policy([net.MID_LABEL, net.TAIL_LABEL], endpoint="10.0.5.2", distinguisher=2, preference=200),
    ]
    steered = route(*PREFIXES, next_hop="10.0.5.2")
    core.announce(paths[0], steered, route("198.51.101.1", colors=()))

    def arrival():
        (packet,) = core.on_the_wire(net.SERVER, at=core.tail)
        return packet.interface, packet.labels or packet.outer

    with route_changes(core.node) as rewritten:
        with running_ping(core.customer, net.SERVER, tmp_path / "ping") as await_replies:
            await_replies()
            for change, path, expected in [
                (core.announce, paths[1], ("eth4", (net.TAIL_LABEL,))),
                (core.withdraw, paths[1], ("eth4", net.DECAP4)),
                (core.withdraw, paths[0], ("eth5", None)),
                (core.announce, paths[0], ("eth4", net.DECAP4)),
            ]:
                change(path)
                assert arrival() == expected
                answered = await_replies()
        assert answered == list(range(1, len(answered) + 1))

        core.announce(policy([29999], endpoint="10.0.5.2", drop_upon_invalid=True))
        assert core.node.show(f"route show {net.SERVER}")[0]["type"] == "blackhole"
        core.announce(paths[0])
        assert arrival() == ("eth4", net.DECAP4)
        assert not rewritten()
        core.withdraw(steered)
        assert rewritten()

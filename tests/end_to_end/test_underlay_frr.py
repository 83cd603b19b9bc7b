"""bgpsrte in steered-only mode beside FRR, whose IS-IS fills the label table of a triangle of routers."""

from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.support.engine import policy, route
from tests.support.frr_isisd import isis, isisd_conf
from tests.support.packets import Capture, ping, send_flows
from tests.support.router import Router, installed
from tests.support.seen import comes_to
from tests.support.waiting import wait_for

NET, SERVER = "203.0.113.0/24", "203.0.113.1"


@pytest.mark.kernel
def test_traffic_follows_the_labels_that_isis_installs(network):
    head, mid, tail = map(network.node, ("head", "mid", "tail"))
    for number, ends in enumerate([(head, mid), (head, tail), (mid, tail)], 1):
        network.link(*ends, number)
    tail.ip(f"address add {SERVER}/24 dev lo")  # IS-IS carries this prefix too.

    def first_hop(at):
        with Capture(at) as capture:
            send_flows(head, SERVER, source="192.0.2.1")
            return capture.take(1)[0][:2]

    def protocols(prefix):
        return [each["protocol"] for each in head.show(f"route show {prefix}")]

    with ExitStack() as stack:
        for node, number, links in (head, 1, (1, 2)), (mid, 2, (1, 3)), (tail, 4, (2, 3)):
            stack.enter_context(isis(node, number, [f"eth{link}" for link in links]))
        router = stack.enter_context(Router(head, config="headend: {steering: {steered-only: true}}"))
        router.peer.synchronise()
        router.peer.announce(policy([16002, 16004]), route(NET), route("198.51.100.0/24", colors=()))

        comes_to(installed, head, {NET: ["10.0.1.2 16004"]})
        wait_for(lambda: ping(head, SERVER, source="192.0.2.1"), "the other routers to converge")
        assert first_hop(mid) == ("eth1", (16004,))

        mid.ip("link set eth1 down")
        comes_to(installed, head, {NET: ["10.0.2.2 16002/16004"]})
        wait_for(lambda: ping(head, SERVER, source="192.0.2.1"), "the other routers to converge")
        assert first_hop(tail) == ("eth2", (16002, 16004))

        mid.ip("link set eth3 down")
        comes_to(installed, head, {})
        comes_to(protocols, NET, ["isis"])
        assert first_hop(tail) == ("eth2", ())
        assert router.daemon.stop() == 0
        assert protocols("192.0.2.4") == ["isis"]


def test_the_manual_shows_the_configuration_that_runs_here():
    assert isisd_conf(1, ["eth1"]) in (Path(__file__).parents[2] / "docs/deploying.md").read_text()

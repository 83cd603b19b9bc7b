"""Traffic follows the kernel's underlay and the BGP-LS topology as they change."""

import pytest

from tests.support import link_state, networks
from tests.support.core import OVER_IPV4, S1
from tests.support.engine import policy, route
from tests.support.packets import ping
from tests.support.router import installed
from tests.support.seen import comes_to
from tests.support.yang import found

pytestmark = pytest.mark.kernel

NET, HOST = "198.51.100.0/24", "198.51.100.1"


def test_a_path_follows_its_first_label_and_yields_when_the_label_goes(core):
    core.node.ip("route add 21000 as 21001 via inet 10.0.1.2", family="mpls")
    core.announce(policy([21000, 101], preference=200), policy([OVER_IPV4], distinguisher=2), route(NET))
    assert core.on_the_wire(HOST)[0][:2] == ("eth1", (21001, 101))
    for change, way, seen in [
        ("replace 21000 via inet 10.0.2.2", "10.0.2.2 101", ("eth2", (101,))),
        ("delete 21000", f"10.0.1.2 {OVER_IPV4}", ("eth1", (OVER_IPV4,))),
    ]:
        core.node.ip(f"route {change}", family="mpls")
        comes_to(installed, core.node, {NET: [way]})
        assert core.on_the_wire(HOST)[0][:2] == seen


def test_a_path_follows_the_route_to_its_first_sid_and_a_fall_back_that_to_its_next_hop(core):
    first, next_hop = "fc02::1", "192.0.2.45"
    core.node.ip(f"route add {first} via fd00:1::2", f"route add {next_hop} via 10.0.1.2")
    core.announce(policy([first, S1], endpoint=next_hop), route(NET, next_hop=next_hop))
    assert core.on_the_wire(HOST)[0][:3] == ("eth1", (), first)
    core.node.ip(f"route replace {first} via fd00:2::2")
    comes_to(lambda host: core.on_the_wire(host)[0][:3], HOST, ("eth2", (), first))
    for change, gateway, interface in [
        (f"delete {first}", "10.0.1.2", "eth1"),
        (f"replace {next_hop} via 10.0.2.2", "10.0.2.2", "eth2"),
    ]:
        core.node.ip(f"route {change}")
        comes_to(installed, core.node, {NET: [gateway]})
        assert core.on_the_wire(HOST)[0][:3] == (interface, (), None)
    core.node.ip(f"route delete {next_hop}")
    comes_to(installed, core.node, {})


ON_DEMAND = """
routing:
  control-plane-protocols:
    control-plane-protocol:
      type: bgp
      name: default
      bgp:
        global:
          as: 65000
          segment-routing:
            on-demand-policies:
              authorized-colors:
                colors:
                  color: 200
                  template: {optimization-objectives: {minimize-metric: {metric-type: latency}}}
"""


def test_a_coloured_route_takes_the_low_latency_detour_until_its_link_is_withdrawn(core):
    """`head`, `mid` and `tail` are the routers 1, 2 and 4, and each cable has the number of its link."""
    cables = {1: (1, 2, 1000), 4: (2, 4, 1000), 5: (1, 4, 50000)}
    nodes = {1: core.node, 2: core.mid, 4: core.tail}
    links = {
        number: [networks.link(number, *ends, delay=delay) for ends in ((one, other), (other, one))]
        for number, (one, other, delay) in cables.items()
    }
    for number, (*routers, _) in cables.items():
        for router in routers:
            nodes[router].ip(f"address add {networks.address(number, router)}/24 dev eth{number}")
    core.mid.ip("route add 16004 via inet 10.0.4.2", family="mpls")
    topology = networks.network((1, 2), (2, 4))._replace(links=[*links[1], *links[4], *links[5]])
    advertised = link_state.advertisements(topology)
    core.peer.send(*(link_state.announcement(*each) for each in advertised))
    core.configure(ON_DEMAND)

    prefix, server = "203.0.113.0/24", "203.0.113.1"
    core.announce(route(prefix, colors=[200], next_hop="10.0.0.4"))
    comes_to(installed, core.node, {prefix: ["10.1.0.2 16004"]})
    assert core.on_the_wire(server, at=core.tail)[0].interface == "eth4"
    assert ping(core.customer, server)

    core.peer.send(*(link_state.withdrawal(link_state.link_advertisement(each)[0]) for each in links[4]))
    comes_to(installed, core.node, {prefix: ["10.5.0.4"]})
    assert core.on_the_wire(server, at=core.tail)[0].interface == "eth5"
    assert ping(core.customer, server)
    assert found(core.daemon.state(), "computed/metric") == [50000]

    core.peer.send(*(link_state.withdrawal(key) for key, _ in advertised))
    core.configure()

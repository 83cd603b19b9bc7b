"""What BGP announces is what a customer's packets carry."""

from collections import Counter

import pytest

from bgpsrte.wire.sr_policy import Enlp
from tests.support import core as net
from tests.support.core import END, END6, OVER_BOTH, OVER_IPV4, OVER_IPV6, S1, S2, S3, S_BOTH
from tests.support.engine import policy, route, segments
from tests.support.packets import Packet, ping
from tests.support.yang import found

pytestmark = pytest.mark.kernel

NET, HOST, NET6, HOST6 = "198.51.100.0/24", "198.51.100.1", "2001:db8:100::/48", "2001:db8:100::1"
ROUTES = route(NET, next_hop=END6), route(NET6, next_hop=END6)


@pytest.mark.parametrize(
    ("sids", "interface", "labels", "outer", "header"),
    [
        ([S1, S2, S3], "eth1", (), S1, (S1, S2, S3)),
        ([OVER_IPV4, 101, 102], "eth1", (OVER_IPV4, 101, 102), None, ()),
        ([OVER_IPV6, 101, 102], "eth2", (OVER_IPV6, 101, 102), None, ()),
    ],
    ids=["SRv6", "MPLS on IPv4", "MPLS on IPv6"],
)
def test_both_families_carry_the_segments_in_order(core, sids, interface, labels, outer, header):
    core.announce(policy(sids, endpoint=END6), *ROUTES)
    for host in HOST, HOST6:
        assert core.on_the_wire(host) == [Packet(interface, labels, outer, header, host)]


def test_reduced_encapsulation_leaves_the_first_sid_out_of_the_header(core):
    core.announce(policy([S1, S2, S3], endpoint=END6), *ROUTES)
    core.configure("  reduced-encapsulation: true\n")
    packets = core.on_the_wire(HOST) + core.on_the_wire(HOST6)
    core.configure()
    assert [(packet.outer, packet.sids) for packet in packets] == [(S1, (S2, S3))] * 2


@pytest.mark.parametrize(
    ("enlp", "under_ipv4", "under_ipv6"), [(None, (), (2,)), (Enlp.BOTH, (0,), (2,)), (Enlp.NEITHER, (), ())]
)
def test_explicit_null_is_the_bottom_label(core, enlp, under_ipv4, under_ipv6):
    """RFC 9256 4.1 and RFC 9830 2.4.5."""
    core.announce(policy([OVER_IPV4], enlp=enlp), route(NET), route(NET6, next_hop=f"::ffff:{END}"))
    assert core.on_the_wire(HOST)[0].labels == (OVER_IPV4, *under_ipv4)
    assert core.on_the_wire(HOST6)[0].labels == (OVER_IPV4, *under_ipv6)


def share(packets, last):
    return Counter((packet.labels or packet.sids)[-1] for packet in packets)[last] / len(packets)


@pytest.mark.parametrize(("first", "light", "heavy"), [(S1, S2, S3), (OVER_IPV6, 101, 102)])
def test_weights_of_one_and_three_split_flows_so(core, first, light, heavy):
    lists = segments(first, light, weight=1), segments(first, heavy, weight=3)
    core.announce(policy(*lists, endpoint=END6), *ROUTES)
    for host in HOST, HOST6:
        assert 0.15 < share(core.on_the_wire(host, 400), light) < 0.35


COMPOSITE = f"""
routing:
  ietf-sr-policy:segment-routing:
    traffic-engineering:
      policies:
        policy:
          color: 100
          endpoint: {END}
          candidate-paths:
            candidate-path:
              protocol-origin: local
              originator-asn: 0
              originator-node-address: 0.0.0.0
              discriminator: 1
              preference: 100
              constituent-policies:
                constituent-policy: [{{color: 110, weight: 1}}, {{color: 120, weight: 3}}]
"""


def test_a_composite_path_splits_over_the_constituents_that_are_up(core):
    heavy = policy([OVER_IPV4, 120], color=120)
    core.configure(COMPOSITE)
    core.announce(policy([OVER_IPV4, 110], color=110), heavy, route(NET))
    both = core.on_the_wire(HOST, 400)
    core.withdraw(heavy)
    one = core.on_the_wire(HOST, 20)
    core.configure()
    assert 0.15 < share(both, 110) < 0.35
    assert share(one, 110) == 1


@pytest.mark.parametrize("sids", [[OVER_BOTH, 101], [S_BOTH, S2]], ids=["MPLS", "SRv6"])
def test_flows_take_every_equal_cost_route_to_the_first_sid(core, sids):
    core.announce(policy(sids), route(NET))
    packets = core.on_the_wire(HOST, 200)
    assert {packet.interface for packet in packets} == {"eth1", "eth2"}
    assert {packet.labels or packet.sids for packet in packets} == {tuple(sids)}


@pytest.mark.parametrize(
    ("for_ipv4", "for_ipv6"),
    [
        ([net.MID_SID, net.DECAP4], [net.MID_SID, net.DECAP6]),
        ([net.MID_LABEL, net.TAIL_LABEL], [net.MID_LABEL, net.TAIL_LABEL]),
    ],
    ids=["SRv6", "MPLS"],
)
def test_a_ping_crosses_three_nodes(core, for_ipv4, for_ipv6):
    core.announce(policy(for_ipv4), policy(for_ipv6, endpoint=END6))
    core.announce(route(net.SERVER), route(net.SERVER6, next_hop=END6))
    for server in net.SERVER, net.SERVER6:
        assert core.on_the_wire(server, at=core.tail)[0].interface == "eth4"
        assert ping(core.customer, server)


def test_an_invalid_policy_drops_if_it_asks_to_and_is_passed_over_if_not(core):
    nowhere, other = [29999], "198.51.101.1"
    core.announce(policy(nowhere, drop_upon_invalid=True), route(NET), route(other, colors=()))
    assert core.discards(HOST, witness=other)
    assert found(core.daemon.state(), "policies/policy/oper-state") == ["DOWN"]
    core.announce(policy(nowhere))
    assert core.on_the_wire(HOST) == [Packet("eth1", (), None, (), HOST)]

"""One path at a time. In DETOUR the IGP goes 1-2-4, and 1-3-4 is quicker."""

from ipaddress import IPv6Address, ip_network

import pytest

from bgpsrte.engine.intent import (
    AddressRule,
    Bound,
    LinkRule,
    Margin,
    Metric,
    NoPath,
    NoPathCause,
    Protection,
)
from bgpsrte.engine.settings import TopologyConfig
from bgpsrte.engine.topology import search
from bgpsrte.wire.link_state import AdjacencySid, EndSid, FlexAlgorithm, IgpPrefix, LabelRange, Msd, PrefixSid
from bgpsrte.wire.sr_policy import Plane
from tests.support.networks import address, compute, end, end_x, loopback, name, network, node

SLOW = {"delay": 100, "affinity": 1 << 40, "srlgs": frozenset({7}), "bandwidth": 10}
QUICK = {
    "igp_metric": 15,
    "te_metric": 2,
    "delay": 80,
    "affinity": 0b11,
    "srlgs": frozenset({8, 9}),
    "bandwidth": 50,
}
CABLES = ((1, 2, SLOW), (2, 4, SLOW), (1, 3, QUICK), (3, 4, QUICK))
DETOUR = network(*CABLES)
LATENCY = Metric.LATENCY


def one(*values):
    return frozenset(values)


def test_igp_path_takes_one_sid():
    path = compute(DETOUR, 4)
    assert (path.sids, path.metric) == ((16004,), 20)


@pytest.mark.parametrize(
    ("intent", "metric"),
    [
        ({"metric": LATENCY}, 160),
        ({"metric": Metric.TE}, 4),
        ({"affinity": LinkRule(exclude_any=one(40, 5))}, 30),
        ({"affinity": LinkRule(include_any=one(1, 5))}, 30),
        ({"affinity": LinkRule(include_all=one(0, 1))}, 30),
        ({"srlg": LinkRule(exclude_any=one(7))}, 30),
        ({"srlg": LinkRule(include_any=one(8, 1))}, 30),
        ({"srlg": LinkRule(include_all=one(8, 9))}, 30),
        ({"addresses": AddressRule(exclude=one(address(2, 4)))}, 30),
        ({"addresses": AddressRule(exclude=one(loopback(2)))}, 30),
        ({"addresses": AddressRule(include_any=one(loopback(3), loopback(9)))}, 30),
        ({"addresses": AddressRule(include_all=one(address(3, 1), address(4, 4)))}, 30),
        ({"bound": Bound(LATENCY, 199)}, 30),
        ({"bandwidth": 11}, 30),
    ],
)
def test_each_objective_and_constraint_can_force_the_detour(intent, metric):
    path = compute(DETOUR, 4, **intent)
    assert (path.sids, path.metric) == ((16003, 16004), metric)
    assert [(link.local, link.remote) for link in path.links] == [(name(1), name(3)), (name(3), name(4))]


@pytest.mark.parametrize(
    ("intent", "reason"),
    [
        ({"affinity": LinkRule(exclude_any=one(40, 0))}, "meets affinity exclude-any 0, 40"),
        ({"affinity": LinkRule(include_any=one(5))}, "meets affinity include-any 5"),
        ({"srlg": LinkRule(include_any=one(5), names=one((5, "duct")))}, "meets SRLG include-any duct (5)"),
        ({"affinity": LinkRule(one(40)), "srlg": LinkRule(include_all=one(7))}, "meets SRLG include-all 7"),
        ({"addresses": AddressRule(exclude=one(loopback(4)))}, "meets address exclude 10.0.0.4"),
        ({"addresses": AddressRule(include_all=one(loopback(9)))}, "meets address include-all 10.0.0.9"),
        ({"bound": Bound(LATENCY, 159)}, "meets the cumulative latency bound 159: the least is 160"),
        ({"bandwidth": 51}, "has 51 bytes per second of bandwidth free"),
        ({"bandwidth": 11, "max_sids": 1}, "fits max-sids 1"),
        ({"bandwidth": 11, "msd": 1}, "fits the MSD of 1"),
        (
            {"algorithm": 1, "protection": Protection.PROTECTED_ONLY},
            "can be built from the mpls SIDs of algorithm 1 and protected-only adjacencies",
        ),
    ],
)
def test_no_path_names_the_constraint_that_failed(intent, reason):
    assert compute(DETOUR, 4, **intent).text == f"no path to 10.0.0.4 {reason}"


def test_no_path_says_what_the_topology_lacks():
    assert compute(TopologyConfig(), 2) == NoPath(NoPathCause.NO_HEADEND, "the topology is empty")
    assert "our router ID (10.0.0.1)" in compute(network((2, 3)), 2).text
    assert compute(DETOUR, 9) == NoPath(
        NoPathCause.ENDPOINT, "no nodes of the topology have the address 10.0.0.9"
    )
    assert compute(DETOUR, 1) == NoPath(NoPathCause.ENDPOINT, "10.0.0.1 is this headend")
    assert "has a latency metric on every link" in compute(network((1, 2)), 2, metric=LATENCY).text
    assert "no End SID" in compute(network((1, 2), nodes=[node(2, end_sids=())]), 2, plane=Plane.SRV6).text


@pytest.mark.parametrize(
    ("margin", "sids"),
    [(Margin(39), 2), (Margin(40), 1), (Margin(24, relative=True), 2), (Margin(25, relative=True), 1)],
)
def test_margin_buys_a_shorter_list(margin, sids):
    assert len(compute(DETOUR, 4, metric=LATENCY, margin=margin).sids) == sids


def test_worse_path_is_taken_when_the_best_exceeds_the_msd():
    path = compute(DETOUR, 4, msd=1, metric=LATENCY)
    assert (path.sids, path.metric) == ((16004,), 200)


@pytest.mark.parametrize(("msd", "sids"), [(1, (16004,)), (2, (16003, 16004))])
def test_path_fits_the_msd_of_the_link_that_it_leaves_by(msd, sids):
    """RFC 8491 4: a link's MSD takes precedence over its node's."""
    shallow = network(*CABLES[:2], (1, 3, QUICK | {"msd": Msd(mpls=msd)}), CABLES[3])
    assert compute(shallow, 4, msd=10, metric=LATENCY).sids == sids


def test_anycast_end_sid_is_not_used():
    """RFC 8402 3.3: it leads to the nearest of its nodes, here to 2."""
    anycast = EndSid(IPv6Address("fc00::1"))
    nodes = [node(router, end_sids=(anycast, EndSid(end(router)))) for router in (2, 4)]
    shared = [IgpPrefix(name(router), ip_network("fc00::/48"), locator_algorithm=0) for router in (2, 4)]
    assert compute(network(*CABLES, nodes=nodes, extra=shared), 4, plane=Plane.SRV6).sids == (end(4),)


def test_prefix_sid_is_not_used_where_one_ecmp_branch_breaks_a_constraint():
    square = network((1, 2), (2, 4, {"affinity": 1}), (1, 3), (3, 4))
    assert len(compute(square, 4).links) == 4
    assert compute(square, 4, affinity=LinkRule(exclude_any=one(0))).sids == (16003, 16004)


def test_each_label_is_in_the_srgb_of_its_reader():
    srgb = (LabelRange(500, 502), LabelRange(900, 999))
    assert compute(network(*CABLES, nodes=[node(3, srgb=srgb)]), 4, metric=LATENCY).sids == (16003, 901)


def test_prefix_sid_does_not_cross_a_router_without_a_label_for_it():
    assert compute(network((1, 2), (2, 3), nodes=[node(2, srgb=())]), 3).sids == (24001, 24002)


@pytest.mark.parametrize("prefix", ["10.0.0.2/32", "10.9.9.9/32"], ids=["anycast", "collision"])
def test_sid_that_may_lead_elsewhere_is_not_used(prefix):
    rival = IgpPrefix(name(3), ip_network(prefix), sids=(PrefixSid(2),))
    assert compute(network((1, 2), (1, 3), extra=[rival]), 2).sids == (24001,)


def test_overloaded_router_carries_no_transit():
    path = compute(network(*CABLES, nodes=[node(1, overloaded=True), node(2, overloaded=True)]), 4)
    assert (path.sids, path.metric) == ((16004,), 30)


def test_link_of_unknown_metric_is_not_assumed_to_be_avoided_by_the_igp():
    assert compute(network((1, 2), (1, 2, {"igp_metric": None})), 2).sids == (24001,)


def test_prefix_sid_is_not_trusted_across_areas():
    assert compute(network((1, 2), (2, 3, {"area": "other"})), 3).sids == (16002, 16003)


def test_srv6_follows_the_ipv6_topology_where_there_is_one():
    ipv6 = {"topology": 2, "area": "2/0/2", "igp_metric": 3}
    config = network((1, 3), (1, 2, ipv6), (2, 3, ipv6))
    assert (compute(config, 3).metric, compute(config, 3, plane=Plane.SRV6).metric) == (10, 6)


@pytest.mark.parametrize(
    ("protection", "both", "only_unprotected"),
    [
        (Protection.PROTECTED_PREFERRED, (31,), (30,)),
        (Protection.PROTECTED_ONLY, (31,), (16002,)),
        (Protection.UNPROTECTED_PREFERRED, (30,), (30,)),
        (Protection.UNPROTECTED_ONLY, (30,), (30,)),
    ],
)
def test_protection_chooses_among_adjacency_sids(protection, both, only_unprotected):
    sids = (AdjacencySid(30), AdjacencySid(31, protected=True))
    for offered, expected in ((sids, both), (sids[:1], only_unprotected)):
        config = network((1, 2, SLOW), (1, 2, {**QUICK, "sids": offered}))
        assert compute(config, 2, metric=LATENCY, protection=protection).sids == expected


def test_srv6_list_reaches_an_end_x_sid_directly_and_ends_at_the_endpoint():
    config = network((1, 2, SLOW), (2, 3, SLOW), (2, 3, QUICK))
    assert compute(config, 3, plane=Plane.SRV6, metric=LATENCY).sids == (end_x(3, 2), end(3))


def test_flexible_algorithm_follows_its_winning_definition():
    definitions = {2: (FlexAlgorithm(128, priority=1),), 3: (FlexAlgorithm(128, metric_type=1, priority=2),)}
    nodes = [node(n, algorithms=one(128), definitions=definitions.get(n, ())) for n in range(1, 5)]
    sid = IgpPrefix(name(4), ip_network("10.0.0.4/32"), sids=(PrefixSid(804, 128),))
    path = compute(network(*CABLES, nodes=nodes, extra=[sid]), 4, metric=LATENCY, algorithm=128)
    assert (path.sids, path.metric) == ((16804,), 160)
    assert compute(DETOUR, 4, algorithm=128) == NoPath(
        NoPathCause.ALGORITHM, "no usable definition of SID algorithm 128 is advertised"
    )


def test_search_stops_at_its_limit_and_says_so(monkeypatch):
    monkeypatch.setattr(search, "WORK_LIMIT", 2)
    assert compute(DETOUR, 4, bound=Bound(LATENCY, 199)) == NoPath(
        NoPathCause.SEARCH_LIMIT,
        "the search for a path to 10.0.0.4 within the cumulative bound stopped at its limit",
    )


def test_list_that_fits_is_kept_when_the_search_for_a_better_one_stops(monkeypatch):
    monkeypatch.setattr(search, "WORK_LIMIT", 2)
    assert compute(DETOUR, 4, msd=1, metric=LATENCY).sids == (16004,)

"""`bgpsrte announce` speaks, and GoBGP's own view shows what it understood."""

from pathlib import Path

import pytest

from tests.support.daemon import neighbor
from tests.support.gobgp import client, packed
from tests.support.seen import advertised, comes_to
from tests.support.site import CONTROLLER, HEADEND, REFLECTOR
from tests.support.waiting import wait_for

pytestmark = pytest.mark.live

EXAMPLE = Path(__file__).parents[2] / "exabgp-conf/announcements.yaml"
NEXT_HOP, COMMUNITIES, MP_REACH, EXTENDED_COMMUNITIES = 3, 8, 14, 16


@pytest.fixture
def gobgp(site):
    return site.gobgp(client(CONTROLLER), client(HEADEND))


@pytest.fixture
def controller(site, gobgp):
    return site.daemon(neighbor(REFLECTOR, CONTROLLER, router_id=CONTROLLER))


def messages(tree, name):
    """Every message of one of the API's types, at any depth."""
    if isinstance(tree, dict) and tree.get("@type", "").endswith(f".{name}"):
        return [tree]
    children = tree.values() if isinstance(tree, dict) else tree if isinstance(tree, list) else ()
    return [message for child in children for message in messages(child, name)]


def values(tree, name, field):
    return [message[field] for message in messages(tree, name)]


def test_gobgp_shows_the_values_of_the_example_and_forgets_them_on_withdrawal(gobgp, controller):
    controller.cli("announce", EXAMPLE)

    def tables():
        return [gobgp.policies(1), gobgp.policies(2), *map(gobgp.table, ("ipv4", "ipv6", "vpnv4"))]

    wait_for(lambda: list(map(len, tables())) == [2, 1, 1, 1, 1], "gobgpd's tables")
    mpls, [srv6], [ipv4], [ipv6], [vpn] = tables()
    first, second = sorted(mpls, key=lambda path: path["nlri"]["distinguisher"])

    assert (first["nlri"]["color"], first["nlri"]["endpoint"]) == (100, packed("192.0.2.4"))
    assert values(first, "IPv4AddressSpecificExtended", "address") == [HEADEND]
    assert values([first, second], "TunnelEncapSubTLVSRPreference", "preference") == [200, 100]
    assert values(first, "SRBindingSID", "sid") == [packed(24100 << 12)]
    lists = [
        (each["weight"]["weight"], [segment["label"] >> 12 for segment in each["segments"]])
        for each in messages([first, second], "TunnelEncapSubTLVSRSegmentList")
    ]
    assert lists == [(1, [16002, 16004]), (3, [16003, 16004]), (1, [16004])]
    [name] = values(first, "TunnelEncapSubTLVSRCandidatePathName", "candidate_path_name")
    assert name.startswith("low-latency")  # GoBGP 3.10 reads past its end.

    assert (srv6["nlri"]["color"], srv6["nlri"]["endpoint"]) == (200, packed("2001:db8::4"))
    assert values(srv6, "SegmentTypeB", "sid") == [packed("2001:db8:2::1"), packed("2001:db8:4::1")]
    assert values(srv6, "CommunitiesAttribute", "communities") == [[0xFFFFFF02]]

    assert [route[EXTENDED_COMMUNITIES]["value"][-1]["color"] for route in (ipv4, ipv6, vpn)] == [
        100,
        200,
        100,
    ]
    assert ipv4[NEXT_HOP]["nexthop"] == vpn[MP_REACH]["nexthop"] == "192.0.2.4"
    assert (ipv4["nlri"], ipv6["nlri"]) == ({"prefix": "198.51.100.0/24"}, {"prefix": "2001:db8:100::/48"})
    rd = {"type": 0, "admin": 65000, "assigned": 1}
    assert vpn["nlri"] == {"prefix": "203.0.113.0/24", "labels": [30001], "rd": rd}

    controller.cli("withdraw", EXAMPLE)
    wait_for(lambda: not any(tables()), "gobgpd's tables to empty")


def test_a_reflected_path_keeps_its_values(site, gobgp, controller, tmp_path):
    (tmp_path / "paths.yaml").write_text("""
policies:
  - {color: 100, endpoint: 192.0.2.4, route-targets: 192.0.2.1, preference: 200, priority: 3, enlp: both,
     binding-sid: {sid: 24000, specified-only: true}, policy-name: gold, name: fast, segments: [16002, 16004]}
  - {color: 200, endpoint: "2001:db8::4", route-targets: 192.0.2.1, srv6-binding-sids: ["2001:db8:1:b::200"],
     segments: [{sid: "2001:db8:4::1", behavior: End, structure: [32, 16, 16, 0]}]}
""")
    controller.cli("announce", tmp_path / "paths.yaml")
    headend = site.daemon(neighbor(REFLECTOR, HEADEND))
    comes_to(lambda daemon: set(advertised(daemon)), headend, {(100, 0), (200, 0)})
    mpls, srv6 = (advertised(headend)[color, 0] for color in (100, 200))
    status = mpls["bgpsrte:status"]
    assert (mpls["preference"], status["priority"], status["enlp"]) == (200, 3, "both")
    assert mpls["explicit-binding-sid"] == {"binding-sid": 24000, "strict": True, "drop-on-invalid": False}
    assert status["policy-name"] == "gold"
    assert status["candidate-path-name"].startswith("fast")
    assert [segment["sid"] for segment in status["segment-list"][0]["segment"]] == [16002, 16004]
    assert srv6["bgpsrte:status"]["binding-sid"] == ["2001:db8:1:b::200"]
    [segment] = srv6["bgpsrte:status"]["segment-list"][0]["segment"]
    assert (segment["sid"], segment["behavior"], segment["structure"]) == (
        "2001:db8:4::1",
        "End",
        "32/16/16/0",
    )
    assert values(gobgp.policies(1), "TunnelEncapSubTLVSRPriority", "priority") == [3]

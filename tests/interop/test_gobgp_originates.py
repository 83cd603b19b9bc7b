"""GoBGP makes the policies and the coloured routes, and we steer."""

import pytest

from tests.support.daemon import neighbor
from tests.support.gobgp import packed, peer, preference, segment_list, typed
from tests.support.seen import advertised, comes_to, pushed
from tests.support.site import HEADEND, REFLECTOR
from tests.support.yang import found

pytestmark = pytest.mark.live

VRF = 'headend: {vrf: [{name: blue, table: 100, import-route-target: ["65000:100"]}]}'


def test_unicast_and_vpn_routes_follow_policies_from_the_api(site):
    gobgp = site.gobgp(peer(HEADEND))
    headend = site.daemon(neighbor(REFLECTOR, HEADEND), config=VRF)
    for words in (
        "ipv4 198.51.100.0/24 nexthop 192.0.2.4 color 100",
        "ipv4 198.51.101.0/24 nexthop 192.0.2.4 color 999",
        "ipv6 2001:db8:100::/48 nexthop 2001:db8::4 color 200",
        "vpnv4 203.0.113.0/24 label 30001 rd 65000:1 rt 65000:100 color 100 nexthop 192.0.2.4",
        "vpnv4 203.0.114.0/24 label 30001 rd 65000:1 rt 65000:999 color 100 nexthop 192.0.2.4",
        "vpnv6 2001:db8:200::/48 label 30002 rd 65000:1 rt 65000:100 color 100 nexthop ::ffff:192.0.2.4",
    ):
        gobgp.cli(f"global rib add -a {words}")
    withdraw_best = gobgp.add_policy(100, "192.0.2.4", preference(200), segment_list(16002, 16004))
    gobgp.add_policy(100, "192.0.2.4", preference(100), segment_list(16003, 16004), distinguisher=2)
    gobgp.add_policy(200, "2001:db8::4", segment_list("2001:db8:2::1", "2001:db8:4::1"))

    def over(*labels):
        return {
            "198.51.100.0/24": [[*labels]],
            "198.51.101.0/24": [[]],
            "2001:db8:100::/48": [["2001:db8:2::1", "2001:db8:4::1"]],
            "blue 203.0.113.0/24": [[*labels, 30001]],
            "blue 2001:db8:200::/48": [[*labels, 30002]],
        }

    comes_to(pushed, headend, over(16002, 16004))
    withdraw_best()
    comes_to(pushed, headend, over(16003, 16004))
    assert not found(headend.state(), "refused")


def test_each_sub_tlv_that_gobgp_can_make_is_read_as_it_was_given(site):
    gobgp = site.gobgp(peer(HEADEND))
    gobgp.add_policy(
        100,
        "192.0.2.4",
        preference(200),
        typed("TunnelEncapSubTLVSRBindingSID", bsid=typed("SRBindingSID", sid=packed(24000), i_flag=True)),
        typed("TunnelEncapSubTLVSRPriority", priority=3),
        typed("TunnelEncapSubTLVSRENLP", enlp=4),
        segment_list(16002, 16004),
        segment_list(16003, 16004, weight=3),
        typed("TunnelEncapSubTLVSRCandidatePathName", candidate_path_name="low-latency"),
    )
    headend = site.daemon(neighbor(REFLECTOR, HEADEND))
    comes_to(lambda daemon: list(advertised(daemon)), headend, [(100, 1)])
    path = advertised(headend)[100, 1]
    status = path["bgpsrte:status"]
    assert (path["preference"], path["usable"]) == (200, True)
    assert path["explicit-binding-sid"] == {"binding-sid": 24000, "strict": False, "drop-on-invalid": True}
    assert (status["priority"], status["enlp"], status["candidate-path-name"]) == (
        3,
        "neither",
        "low-latency",
    )
    lists = [(each["weight"], found(each, "segment/sid")) for each in status["segment-list"]]
    assert lists == [(1, [16002, 16004]), (3, [16003, 16004])]

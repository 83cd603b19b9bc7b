"""The kinds of session that an ExaBGP file can ask for, each with GoBGP at the other end."""

import pytest

from tests.support.daemon import neighbor
from tests.support.gobgp import peer, segment_list
from tests.support.seen import comes_to, established, pushed
from tests.support.site import HEADEND, HEADEND_V6, REFLECTOR, REFLECTOR_V6, SECOND_REFLECTOR
from tests.support.waiting import wait_for
from tests.support.yang import found

pytestmark = pytest.mark.live

STEERED = {"198.51.100.0/24": [[16002, 16004]]}


def originate(gobgp):
    gobgp.add_policy(100, "192.0.2.4", segment_list(16002, 16004))
    gobgp.cli("global rib add 198.51.100.0/24 nexthop 192.0.2.4 color 100")


@pytest.mark.parametrize("asn", [65000, 4200000001], ids=["iBGP", "eBGP"])
@pytest.mark.parametrize(
    ("local", "remote"), [(HEADEND, REFLECTOR), (HEADEND_V6, REFLECTOR_V6)], ids=["IPv4", "IPv6"]
)
def test_policies_pass_both_ways(site, tmp_path, local, remote, asn):
    gobgp = site.gobgp(peer(local), address=remote, router_id=REFLECTOR, asn=asn)
    originate(gobgp)
    headend = site.daemon(neighbor(remote, local, peer_as=asn))
    comes_to(pushed, headend, STEERED)
    assert found(headend.state(), "candidate-path/originator-asn") == [asn]

    (tmp_path / "back.yaml").write_text("policies: {color: 7, endpoint: 192.0.2.9, segments: 16009}")
    headend.cli("announce", tmp_path / "back.yaml")
    [path] = wait_for(lambda: [each for each in gobgp.policies(1) if each["nlri"]["color"] == 7], "our path")
    assert found(path, "numbers") == ([] if asn == 65000 else [65000])


def md5_failures(node):
    names, counts = (line.split() for line in node.run("cat", "/proc/net/netstat").splitlines()[:2])
    return int(counts[names.index("TCPMD5Failure")])


def test_tcp_md5_admits_the_right_password_alone(site):
    originate(site.gobgp(peer(HEADEND, password="sesame")))
    site.gobgp(peer(HEADEND, password="barley"), address=SECOND_REFLECTOR)
    conf = "".join(
        neighbor(each, HEADEND, more='md5-password "sesame";') for each in (REFLECTOR, SECOND_REFLECTOR)
    )
    headend = site.daemon(conf)
    comes_to(pushed, headend, STEERED)
    wait_for(lambda: md5_failures(site.node), "the kernel to drop a wrongly signed segment")
    assert established(headend) == {REFLECTOR}
    assert "sesame" not in headend.log + str(headend.state())


def test_neighbours_of_one_template_each_bring_a_part(site):
    site.gobgp(peer(HEADEND)).add_policy(100, "192.0.2.4", segment_list(16002, 16004))
    routes = site.gobgp(peer(HEADEND), address=SECOND_REFLECTOR, asn=65002)
    routes.cli("global rib add 198.51.100.0/24 nexthop 192.0.2.4 color 100")
    headend = site.daemon(f"""
template {{
    neighbor ours {{ router-id {HEADEND}; local-address {HEADEND}; local-as 65000; }}
}}
neighbor {REFLECTOR} {{ inherit ours; peer-as 65000; family {{ ipv4 sr-policy; }} }}
neighbor {SECOND_REFLECTOR} {{ inherit ours; peer-as 65002; family {{ ipv4 unicast; }} }}
""")
    comes_to(pushed, headend, STEERED)
    assert found(headend.state(), "neighbor/status/family/name") == ["ipv4-sr-policy", "ipv4-unicast"]


def test_another_api_process_hears_routes_and_announces_its_own(site, tmp_path):
    heard, program = tmp_path / "heard", tmp_path / "other"
    heard.touch()
    # Descriptor 3 keeps the pipe to ExaBGP open.
    program.write_text(
        f"#!/bin/sh\necho announce route 203.0.113.0/24 next-hop 192.0.2.9\nexec cat 3>&1 >{heard}\n"
    )
    program.chmod(0o755)
    gobgp = site.gobgp(peer(HEADEND))
    originate(gobgp)
    api = "api { processes [ other ]; receive { parsed; update; } }"
    headend = site.daemon(
        f"process other {{ run {program}; encoder json; }}\n" + neighbor(REFLECTOR, HEADEND, more=api)
    )
    comes_to(pushed, headend, STEERED)
    wait_for(lambda: "198.51.100.0/24" in heard.read_text(), "the other process to hear the route")
    wait_for(
        lambda: {"prefix": "203.0.113.0/24"} in [path["nlri"] for path in gobgp.table("ipv4")], "its route"
    )

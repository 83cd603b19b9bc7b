"""GoBGP originates it all: policies through its API, and coloured unicast and VPN routes."""

from tests.support.gobgp import packed, preference, segment_list, typed
from tests.support.recording import REFLECTOR
from tests.support.waiting import wait_for


def record(stage):
    gobgp = stage.reflector()
    stage.headend(REFLECTOR, passive=False)
    wait_for(gobgp.established, "the session")
    binding_sid = typed("TunnelEncapSubTLVSRBindingSID", bsid=typed("SRBindingSID", sid=packed(24000)))
    lists = segment_list(16002, 16004), segment_list(16003, 16004, weight=3)
    gobgp.add_policy(100, "192.0.2.4", preference(200), binding_sid, *lists)
    gobgp.add_policy(100, "192.0.2.4", preference(50), segment_list(16004), distinguisher=2)
    gobgp.add_policy(200, "2001:db8::4", segment_list("2001:db8:2::1", "2001:db8:4::1"))
    for route in (
        "ipv4 198.51.100.0/24 nexthop 192.0.2.4 color 100",
        "ipv6 2001:db8:100::/48 nexthop 2001:db8::4 color 200",
        "vpnv4 203.0.113.0/24 label 30001 rd 65000:1 rt 65000:1 color 100 nexthop 192.0.2.4",
    ):
        gobgp.cli(f"global rib add -a {route}")

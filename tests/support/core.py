"""One network and one headend for all the packet tests, since starting them under emulation is slow.

    customer ─eth3─┐      ┌─eth1─┐
                   ├ head ┼─eth2─┴ mid ─eth4─┐
    blue ─────eth6─┘      └───────eth5───────┴ tail ─eth7─ far (blue's other site)

`mid` has no route to any BGP prefix, so only segments get a packet past it. It acts on the segments named
here and on no others, so a capture there shows any other list as it left `head`.
"""

import signal

from tests.support.packets import Capture, send_flows
from tests.support.router import Router, passive
from tests.support.waiting import wait_for

END, END6 = "192.0.2.4", "2001:db8::4"
"""Endpoints and next hops. Plain routes to them leave by eth1 and eth2."""
OVER_IPV4, OVER_IPV6, OVER_BOTH = 20001, 20002, 20003
"""Labels that `head` sends unchanged: by eth1 to an IPv4 neighbour, by eth2 to an IPv6 one, and by both."""
S1, S2, S3, S_BOTH = "fc00:a::1", "fc00:a::2", "fc00:a::3", "fc00:b::1"
"""SIDs behind eth1, and one behind both links."""
MID_LABEL, TAIL_LABEL, VPN_LABEL = 17002, 17004, 600
MID_SID, TAIL_SID, DECAP4, DECAP6 = "fc00:2::1", "fc00:4::1", "fc00:4::4", "fc00:4::6"
VPN_SID = "fc00:4::46"
SERVER, SERVER6 = "203.0.113.1", "2001:db8:5::1"
"""Addresses of `tail`."""

_VRF = """
headend:
  vrf: {name: blue, table: 100, import-route-target: "65000:100"}
"""


class Core(Router):
    def __init__(self, network):
        head, mid, tail = map(network.node, ("head", "mid", "tail"))
        super().__init__(head, exabgp_conf=passive(router_id="10.0.0.1"), config=_VRF)
        self.mid, self.tail = mid, tail
        self.customer, self.blue, self.far = map(network.node, ("customer", "blue", "far"))
        ends = (head, mid), (head, mid), (head, self.customer), (mid, tail), (head, tail)
        for number, (left, right) in enumerate([*ends, (head, self.blue), (tail, self.far)], 1):
            network.link(left, right, number)
        for host, link in (self.customer, 3), (self.blue, 6), (self.far, 7):
            host.ip(f"route add default via 10.0.{link}.1", f"route add ::/0 via fd00:{link}::1")
        for node, links in (head, (1, 3, 5)), (mid, (1, 2)), (tail, (4, 5)):
            node.sysctl("net.mpls.platform_labels=30000", "net.ipv6.conf.all.seg6_enabled=1")
            node.sysctl("net.mpls.conf.lo.input=1", *(f"net.mpls.conf.eth{link}.input=1" for link in links))
        for node, link in (head, 6), (tail, 7):
            node.sysctl("net.vrf.strict_mode=1")
            node.ip(
                "link add blue up type vrf table 100",
                f"link set eth{link} master blue",
                f"address replace fd00:{link}::1/64 dev eth{link} nodad",
            )
        self._lay_head()
        self._lay_core()

    def _lay_head(self):
        self.node.sysctl(
            "net.ipv4.fib_multipath_hash_policy=1",
            "net.ipv6.fib_multipath_hash_policy=1",
            "net.ipv6.seg6_flowlabel=1",
            "net.ipv4.nexthop_compat_mode=0",
        )
        self.node.ip(
            f"route add {END} via 10.0.1.2",
            f"route add {END6} via fd00:2::2",
            "route add fc00::/16 via fd00:1::2",
            "route add fc00:b::/32 nexthop via fd00:1::2 nexthop via fd00:2::2",
        )
        self.node.ip(
            f"route add {OVER_IPV4} as {OVER_IPV4} via inet 10.0.1.2",
            f"route add {OVER_IPV6} as {OVER_IPV6} via inet6 fd00:2::2",
            f"route add {OVER_BOTH} nexthop as {OVER_BOTH} via inet 10.0.1.2"
            f" nexthop as {OVER_BOTH} via inet 10.0.2.2",
            f"route add {MID_LABEL} as {MID_LABEL} via inet 10.0.1.2",
            f"route add {VPN_LABEL} dev blue",
            family="mpls",
        )

    def _lay_core(self):
        """Replies come back by eth5, without a policy."""
        self.mid.ip(
            f"route add {MID_SID} encap seg6local action End dev eth1", "route add fc00:4::/32 via fd00:4::2"
        )
        self.mid.ip(
            f"route add {MID_LABEL} dev lo",
            f"route add {TAIL_LABEL} as {TAIL_LABEL} via inet 10.0.4.2",
            family="mpls",
        )
        self.tail.ip(
            f"address add {SERVER} dev lo",
            f"address add {SERVER6} dev lo",
            "route add 10.0.3.0/24 via 10.0.5.1",
            "route add fd00:3::/64 via fd00:5::1",
            f"route add 10.0.6.0/24 vrf blue encap mpls {VPN_LABEL} via 10.0.5.1 dev eth5",
            f"route add fd00:6::/64 vrf blue encap mpls {VPN_LABEL} via fd00:5::1 dev eth5",
            f"route add {TAIL_SID} encap seg6local action End dev eth4",
            f"route add {DECAP4} encap seg6local action End.DX4 nh4 0.0.0.0 dev eth4",
            f"route add {DECAP6} encap seg6local action End.DT6 table local dev eth4",
            f"route add {VPN_SID} encap seg6local action End.DT46 vrftable 100 dev blue",
        )
        self.tail.ip(f"route add {TAIL_LABEL} dev lo", f"route add {VPN_LABEL} dev blue", family="mpls")

    def announce(self, *announcements):
        self.peer.announce(*announcements)
        self.peer.settle()

    def withdraw(self, *announcements):
        self.peer.withdraw(*announcements)
        self.peer.settle()

    def configure(self, text=""):
        """`text` continues the `headend` mapping."""
        self.daemon.config.write_text(_VRF + text)
        reloads = self.daemon.log.count("reloaded")
        self.daemon.process.send_signal(signal.SIGHUP)
        wait_for(lambda: self.daemon.log.count("reloaded") > reloads, "the reload")
        self.peer.settle()

    def on_the_wire(self, destination, flows=1, *, sender=None, at=None):
        with Capture(at or self.mid) as capture:
            send_flows(sender or self.customer, destination, flows)
            return capture.take(flows)

    def discards(self, destination, witness):
        """Whether a packet to `witness` arrives, and one sent to `destination` before it does not."""
        with Capture(self.mid) as capture:
            for each in destination, witness:
                send_flows(self.customer, each)
            return capture.take(1)[0].destination == witness

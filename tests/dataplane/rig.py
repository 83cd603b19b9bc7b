"""A headend with two links to one neighbour, and short ways to say what its data plane should hold."""

import math
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network

from bgpsrte.dataplane.interface import Options
from bgpsrte.dataplane.linux.dataplane import LinuxDataplane
from bgpsrte.engine.forwarding import (
    MAIN_TABLE,
    Binding,
    Changes,
    Group,
    KernelConfig,
    Member,
    PolicyKey,
    Routes,
)
from bgpsrte.wire.family import Afi, afi_of, pack_prefix
from tests.support.router import without_idle

PROTOCOL, METRIC = Options()
POLICY = PolicyKey(100, IPv4Address("192.0.2.9"))


def via(gateway, *labels, weight=1):
    """The third part of an IPv4 gateway, or the second of an IPv6 one, is the number of its link."""
    number = gateway.split(".")[2] if "." in gateway else gateway.split(":")[1]
    return Member(weight, ip_address(gateway), f"eth{number}", labels)


def over(*sids, weight=1, reduced=False):
    return Member(weight, None, None, sids=tuple(map(IPv6Address, sids)), reduced=reduced)


def ipv4(number, *members):
    return Group(number, Afi.IPV4, members)


def ipv6(number, *members):
    return Group(number, Afi.IPV6, members)


def binding(sid, *members):
    return Binding(sid if isinstance(sid, int) else IPv6Address(sid), members, POLICY)


def routes(group, *prefixes, table=MAIN_TABLE):
    networks = [ip_network(prefix) for prefix in prefixes]
    return Routes(table, afi_of(networks[0]), group, [pack_prefix(network) for network in networks])


def place(prefix, table=MAIN_TABLE):
    network = ip_network(prefix)
    return table, afi_of(network), pack_prefix(network)


class Rig:
    def __init__(self, network):
        self.network = network
        self.head, self.peer = network.node("head"), network.node("peer")
        network.link(self.head, self.peer, 1)
        network.link(self.head, self.peer, 2)
        self.head.sysctl("net.ipv4.fib_multipath_hash_policy=1", "net.ipv6.fib_multipath_hash_policy=1")
        self.dataplane = None

    def add_customer(self, link=3, vrf=None):
        """A host behind the headend, in the VRF of this name and table if one is given."""
        customer = self.network.node(f"customer{link}")
        self.network.link(self.head, customer, link)
        customer.ip(f"route add default via 10.0.{link}.1", f"route add ::/0 via fd00:{link}::1")
        if vrf:
            self.head.ip(
                f"link add {vrf[0]} up type vrf table {vrf[1]}",
                f"link set eth{link} master {vrf[0]}",
                f"address replace fd00:{link}::1/64 dev eth{link} nodad",
            )
        return customer

    async def start(self):
        self.faults, self.underlay_changes = [], []
        self.dataplane = LinuxDataplane()
        await self.dataplane.start(lambda: self.underlay_changes.append(None), self.faults.append)

    async def restart(self):
        await self.dataplane.stop(keep=True)
        await self.start()

    async def apply(self, *items, released=(), unbound=()):
        changes = Changes(released=list(released), unbound=list(unbound))
        for item in items:
            {Group: changes.groups, Routes: changes.routes, Binding: changes.bindings}[type(item)].append(
                item
            )
        self.dataplane.apply(changes)
        await self.dataplane.flush()

    def nexthops(self):
        """Without idle members, which carry nothing."""
        return {
            each["id"]: each for each in without_idle(self.head.show(f"nexthop show protocol {PROTOCOL}"))
        }

    def routes(self):
        return [
            route
            for family in ("-4", "-6")
            for route in self.head.show(f"{family} route show table all proto {PROTOCOL}")
        ]

    def forwarding(self):
        """By `ip`: each of our prefixes, with the weight of each gateway."""
        nexthops, routes = self.nexthops(), self.routes()
        assert len({(route["dst"], route["table"]) for route in routes}) == len(routes)
        found = {}
        for route in routes:
            members = [it for it in nexthops.get(route["nhid"], {}).get("group", []) if it["id"] in nexthops]
            divisor = math.gcd(*(it.get("weight", 1) for it in members))
            found[route["dst"]] = {
                nexthops[it["id"]].get("gateway", "discard"): it.get("weight", 1) // divisor for it in members
            }
        return found

    async def configure(self, **settings):
        self.dataplane.configure(KernelConfig(**settings))
        await self.dataplane.flush()

    def warnings(self):
        return {each.kind: each.text for each in self.dataplane.statistics().caveats}

"""One neighbour of the ExaBGP file: its settings, its routes, and the checks of its options.

An option that cannot work is refused. One that merely has no effect is logged, so that a file which ran
before still runs.
"""

import base64
import copy
from collections import deque
from collections.abc import Iterator
from ipaddress import IPv4Address, ip_address, ip_network
from typing import Any

from exabgp.environment import getenv
from exabgp.protocol.family import AFI, SAFI
from exabgp.protocol.ip import IP
from exabgp.rib import RIB

from bgpsrte.engine.events import Neighbor
from bgpsrte.speaker.embedded.transport import TcpSettings, needs_interface
from bgpsrte.wire.family import Afi, Family, IPAddress, Safi

LONGEST_RESTART_TIME = 4095
_LONGEST_NAME = 64
_GTSM_TTL = 255

Section = dict[str, Any]
"""A neighbor block as ExaBGP's parser holds it, with its templates applied."""

HEADEND_FAMILIES = [(AFI.create(int(family.afi)), SAFI.create(int(family.safi))) for family in Family]


class NeighborConfig:
    """One neighbour or range: ExaBGP's object for it, which holds its routes, and our reading of it."""

    def __init__(self, neighbor: Any, *, from_range: bool = False) -> None:
        self.exabgp = neighbor
        self.from_range = from_range
        self.name: str = neighbor.name()
        self.passive = bool(neighbor["passive"] or getenv().bgp.passive)
        password = neighbor["md5-password"] or ""
        self.tcp = TcpSettings(
            peers=ip_network(repr(neighbor["peer-address"]), strict=False),
            local=_address(neighbor["md5-ip"]),
            interface=neighbor["source-interface"] or None,
            listen_port=neighbor["listen"],
            md5_key=base64.b64decode(password) if neighbor["md5-base64"] else password.encode(),
            ttl=neighbor["outgoing-ttl"] or (_GTSM_TTL if neighbor["incoming-ttl"] else 0),
            min_ttl=neighbor["incoming-ttl"] or 0,
        )
        self.address = self.tcp.peers.network_address
        self.is_range = self.tcp.peers.num_addresses > 1
        self.add_path_families = [family for family in neighbor.addpaths() if family in HEADEND_FAMILIES]
        options = {key: repr(value) for key, value in neighbor.items() if key != "description"}
        self.session_options = (options, neighbor.families(), neighbor.addpaths(), neighbor.nexthops())
        """All that takes a new session to change."""

    def __str__(self) -> str:
        return str(self.tcp.peers if self.is_range else self.address)

    @property
    def local_address(self) -> IPAddress | None:
        """With `local-address auto`, that of the latest connection."""
        return self.tcp.local or _address(self.exabgp["local-address"])

    def summary(self) -> Neighbor:
        peer_as, local_as = (int(self.exabgp[key] or 0) or None for key in ("peer-as", "local-as"))
        router_id = IPv4Address(self.exabgp["router-id"].top())
        return Neighbor(self.address, peer_as, local_as, router_id, self.exabgp["description"])

    def member(self, address: IPAddress) -> "NeighborConfig":
        """A peer of this range, with a copy of its routes."""
        neighbor = copy.copy(self.exabgp)
        neighbor["peer-address"] = IP.create(str(address))
        neighbor.eor, neighbor.refresh, neighbor.asm = deque(), deque(), dict(neighbor.asm)
        neighbor.messages = deque(neighbor.messages)
        RIB._cache.clear()
        neighbor.make_rib()
        member = NeighborConfig(neighbor, from_range=True)
        member._queue_static_routes()
        for route in self.exabgp.rib.outgoing.queued_changes():
            neighbor.rib.outgoing.add_to_rib(route)
        return member

    def take_over(self, old: "NeighborConfig") -> None:
        """At a reload, keeps the routes that API processes announced, and applies changes to static ones."""
        if self.name != old.name:
            return
        new, routes = self.exabgp, old.exabgp.rib.outgoing
        if self.session_options == old.session_options:
            new["local-address"], new.rib = old.exabgp["local-address"], old.exabgp.rib
            wanted = {route.index() for route in new.changes}
            for route in old.exabgp.changes:
                if route.index() not in wanted:
                    routes.del_from_rib(route)
            self._queue_static_routes()
            return
        static = {route.index() for route in old.exabgp.changes}
        for route in routes.cached_changes(new.families()):
            if route.index() not in static:
                new.rib.outgoing.add_to_rib(route)

    def reset_routes(self) -> None:
        """At the end of a session."""
        self.exabgp.reset_rib()
        if not self.exabgp["adj-rib-out"]:
            self._queue_static_routes()

    def _queue_static_routes(self) -> None:
        for route in self.exabgp.changes:
            if route.nlri.family().afi_safi() in self.exabgp.families():
                self.exabgp.rib.outgoing.add_to_rib_watchdog(copy.deepcopy(route))


def _address(value: Any) -> IPAddress | None:
    return None if value is None else ip_address(value.top())


def _listed(section: Section, block: str) -> list[Any]:
    return [entry for key, entries in section.get(block, {}).items() if key != "all" for entry in entries]


def offer_ipv6_next_hops(neighbor: Any, section: Section) -> None:
    """RFC 8950, for all IPv4 routes unless the file decides: SRv6 services need them."""
    if section.get("capability", {}).get("nexthop") is False:
        return
    usual = [(AFI.ipv4, SAFI.create(int(safi)), AFI.ipv6) for safi in (Safi.UNICAST, Safi.LABELED, Safi.VPN)]
    for afi, safi, next_hop in _listed(section, "nexthop") or usual:
        if (afi, safi) in neighbor.families():
            neighbor.add_nexthop(afi, safi, next_hop)
    neighbor["capability"]["nexthop"] = any(afi == Afi.IPV4 for afi, _, _ in neighbor.nexthops())


def check_neighbor(config: NeighborConfig) -> None:
    neighbor, tcp = config.exabgp, config.tcp
    if tcp.local and tcp.local.version != config.address.version:
        raise ValueError("md5-ip must be of the peer's address family")
    if len(tcp.md5_key) > 80:
        raise ValueError("md5-password is longer than 80 octets")
    if not neighbor["capability"]["asn4"] and (neighbor["local-as"] or 0) >= 2**16:
        raise ValueError(f"local-as {neighbor['local-as']} needs the capability asn4")
    link_local = needs_interface(config.address) or needs_interface(tcp.local)
    if (
        link_local
        and not tcp.interface
        and (not config.passive or (tcp.listen_port and needs_interface(tcp.local)))
    ):
        raise ValueError("a link-local address needs source-interface")


def without_effect(config: NeighborConfig, section: Section) -> Iterator[str]:
    neighbor, capabilities = config.exabgp, config.exabgp["capability"]
    families = neighbor.families()
    if not neighbor["auto-flush"]:
        yield "auto-flush false has no effect: ExaBGP always sends at once"
    if section.get("adj-rib-out") is False and neighbor["adj-rib-out"]:
        yield "adj-rib-out false has no effect unless route-refresh is disabled"
    if section.get("md5-base64", False) is None:
        yield "md5-base64 auto has no effect: md5-password is used as it is written"
    if neighbor["md5-base64"] and not neighbor["md5-password"]:
        yield "md5-base64 has no effect without md5-password"
    if section.get("md5-ip") and not config.tcp.local:
        yield "md5-ip has no effect without local-address"
    if neighbor["domain-name"] and not neighbor["host-name"]:
        yield "domain-name has no effect without host-name"
    for keyword in ("host-name", "domain-name"):
        if len(neighbor[keyword] or "") > _LONGEST_NAME:
            yield f"{keyword} is cut to {_LONGEST_NAME} characters"
    if (
        config.tcp.interface
        and not needs_interface(config.address)
        and (config.passive or neighbor["listen"])
    ):
        yield "source-interface has no effect on connections that the peer opens"
    if section.get("capability", {}).get("graceful-restart", False) is not False:
        if not capabilities["graceful-restart"]:
            yield "graceful-restart has no effect with hold-time 0 unless it is given a time"
        elif capabilities["graceful-restart"] > LONGEST_RESTART_TIME:
            yield f"graceful-restart is cut to {LONGEST_RESTART_TIME} s, the most that BGP can say"
    if capabilities["aigp"]:
        yield "aigp applies only to ExaBGP's own routes and processes, not to the headend's best paths"
    for afi, safi in _listed(section, "add-path"):
        if (afi, safi) not in config.add_path_families:
            needs = (
                "a family that a headend uses, in the family block"
                if capabilities["add-path"]
                else "its capability"
            )
            yield f"add-path {afi} {safi} has no effect: it needs {needs}"
    for afi, safi, next_hop in _listed(section, "nexthop"):
        if afi != Afi.IPV4 or (afi, safi, next_hop) not in neighbor.nexthops():
            yield f"nexthop {afi} {safi} {next_hop} has no effect: it needs an IPv4 family and its capability"
    if any(route.nlri.family().afi_safi() not in families for route in neighbor.changes):
        yield "its static IPv4 routes have no effect without the family ipv4 unicast"
    if section.get("operational") and not capabilities["operational"]:
        yield "its operational block has no effect without the capability operational"

"""A copy of what others have put in the kernel, and the engine's reachability lookups in that copy.

Links and nexthop objects are joined to routes only at a lookup, because the kernel sends no notification
for a route when its link or its nexthop changes.
"""

import functools
import math
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from ipaddress import IPv6Address, IPv6Network, ip_address

from pyroute2.netlink.rtnl import rt_proto

from bgpsrte.dataplane.interface import FibTable, Options
from bgpsrte.dataplane.linux.link import Gateway, Interface, dump_links
from bgpsrte.dataplane.linux.netlink import APPEND, REPLACE, Netlink
from bgpsrte.dataplane.linux.nexthop import LOOPBACK, Nexthop, NexthopAction, NexthopObject, dump_objects
from bgpsrte.dataplane.linux.route import (
    BLACKHOLE,
    FAMILIES,
    LOCAL,
    UNICAST,
    KernelRoute,
    RouteKey,
    covering_prefixes,
    dead_interfaces,
    dump_labels,
    dump_routes,
    unpack_route,
)
from bgpsrte.engine.forwarding import MAIN_TABLE, Hop, Member, VrfPrefixes
from bgpsrte.engine.reasons import Reason, ReasonCode
from bgpsrte.wire.family import Afi, IPAddress, Prefix, afi_of, unpack_prefix
from bgpsrte.wire.sr_policy import FIRST_UNRESERVED_LABEL, IMPLICIT_NULL, Plane, Sid, plane_of

Paths = list[tuple[Nexthop, int]]
"""Each with its weight."""

_LOCAL_TABLE = 255
_KERNEL, _FRR_STATIC = rt_proto["kernel"], 196
_AUTOCONFIGURED = rt_proto["ra"], rt_proto["dhcp"]
_STATIC = _KERNEL, rt_proto["boot"], rt_proto["static"], _FRR_STATIC, *_AUTOCONFIGURED
_FLOATING_METRIC = 1 << 24
"""From here on a static route is a last resort, such as a VRF's unreachable default."""


@functools.lru_cache(maxsize=4096)
def _shared(routes: tuple[KernelRoute, ...]) -> tuple[KernelRoute, ...]:
    """Another daemon's full table has few distinct values."""
    return routes


def is_anothers(body: bytes, protocol: int) -> bool:
    """False too for a route that depends on the source or the TOS."""
    return body[5] != protocol and not body[2] and not body[3]


def is_underlay(place: RouteKey, route: KernelRoute) -> bool:
    return place.table in (MAIN_TABLE, _LOCAL_TABLE) or route.protocol == _KERNEL


def is_tracked(place: RouteKey, route: KernelRoute, our_metric: int) -> bool:
    """Beyond the underlay, only a route that could go before one of ours matters."""
    return is_underlay(place, route) or route.metric <= our_metric or _is_static(route)


def _is_static(route: KernelRoute) -> bool:
    return route.protocol in _STATIC and route.metric < _FLOATING_METRIC


def _is_connected(route: KernelRoute) -> bool:
    """The network of an address, or one that DHCP or a router advertisement says is on the link."""
    on_link = route.protocol in _AUTOCONFIGURED and bool(route.paths) and not _has_gateway(route)
    return route.kind == UNICAST and (route.protocol == _KERNEL or on_link)


class KernelTables:
    def __init__(self) -> None:
        self.links: dict[int, Interface] = {}
        self.indexes: dict[str, int] = {}
        self.objects: dict[int, NexthopObject] = {}
        self.labels: dict[int, KernelRoute] = {}
        self.connected: dict[FibTable, set[Prefix]] = {}
        self.static: dict[FibTable, set[Prefix]] = {}
        """The prefixes that have a working static route. The writer's thread reads this and `connected`."""
        self.reclassified: set[RouteKey] = set()
        """What entered or left those two, until the monitor takes it."""
        self._configured: set[RouteKey] = set()
        """The prefixes that have a static route, working or not."""
        self.dead: dict[KernelRoute, set[int]] = {}
        """IPv4 multipath routes lose the paths on a link that loses its last address, until it has one."""
        self._tables: dict[FibTable, dict[Prefix, tuple[KernelRoute, ...]]] = {}
        """A prefix's routes are in the kernel's order: by metric, then as inserted."""
        self._lengths: dict[FibTable, set[int]] = {}
        self._users: Counter[int] = Counter()
        """How many routes name each nexthop id."""

    @classmethod
    def read(cls, netlink: Netlink, options: Options) -> "KernelTables":
        tables, protocol = cls(), options.protocol
        tables.links = dump_links()
        tables.indexes = {link.name: index for index, link in tables.links.items()}
        tables.objects = {each.id: each for each in dump_objects(netlink, protocol.__ne__)}
        tables.labels = {label: it for label, it in dump_labels(netlink).items() if it.protocol != protocol}
        for afi in FAMILIES:
            for body in dump_routes(netlink, afi):
                if is_anothers(body, protocol):
                    place, route = unpack_route(body)
                    if is_tracked(place, route, options.metric):
                        tables.add_route(place, route, APPEND)
                        if afi is Afi.IPV4 and len(route.paths) > 1 and (dead := dead_interfaces(body)):
                            tables.dead[route] = dead
        tables.reclassified.clear()
        return tables

    def classified(self) -> set[tuple[bool, RouteKey]]:
        """Each connected prefix with True, and each static one with False."""
        return {
            (kind is self.connected, RouteKey(*key, prefix))
            for kind in (self.connected, self.static)
            for key, prefixes in kind.items()
            for prefix in prefixes
        }

    def reclassify(self) -> None:
        """After links have changed, since a static route counts only while its link works."""
        for place in self._configured.copy():
            self._classify(place)

    def set_link(self, index: int, link: Interface | None) -> None:
        if link is None:
            self.links.pop(index, None)
        else:
            self.links[index] = link
        self.indexes = {link.name: index for index, link in self.links.items()}

    def prefixes(self, table: int, afi: Afi) -> Collection[Prefix]:
        return self._tables.get((table, afi), ())

    def routes_at(self, place: RouteKey) -> tuple[KernelRoute, ...]:
        return self._tables.get(place[:2], {}).get(place.prefix, ())

    def has_routes_at(self, place: RouteKey) -> bool:
        """In its table or in the local one."""
        table, afi, prefix = place
        return prefix in self._tables.get((table, afi), ()) or prefix in self._tables.get(
            (_LOCAL_TABLE, afi), ()
        )

    def is_ambiguous(self, place: RouteKey, metric: int) -> bool:
        """IPv6 holds routes of one metric here that are not one multipath route.

        The kernel does not say which of them a new route replaces.
        """
        equals = [each for each in self.routes_at(place) if each.metric == metric]
        return place.afi is Afi.IPV6 and len(equals) > 1 and not all(map(_has_gateway, equals))

    def add_route(self, place: RouteKey, route: KernelRoute, flags: int) -> None:
        held, added = list(self.routes_at(place)), _parts(place, route)
        if flags & REPLACE:
            equals = [each for each in held if each.metric == route.metric]
            replaced = equals if place.afi is Afi.IPV6 else equals[:1]
            held = [each for each in held if each not in replaced]
        # IPv6 tells of a path again, with its weight, when the path gets a sibling.
        fresh = {each[:-1]: each for each in added}
        held = [fresh.pop(each[:-1], each) for each in held]
        added = list(fresh.values())
        in_front = place.afi is Afi.IPV4 and not flags & APPEND
        self._store(place, sorted(added + held if in_front else held + added, key=lambda each: each.metric))

    def delete_route(self, place: RouteKey, route: KernelRoute) -> None:
        deleted = [each[:-1] for each in _parts(place, route)]
        self._store(place, [each for each in self.routes_at(place) if each[:-1] not in deleted])

    def _store(self, place: RouteKey, routes: list[KernelRoute]) -> None:
        key, prefix = place[:2], place.prefix
        for route in routes:
            self._users[route.nexthop_id] += 1
        for route in self.routes_at(place):
            self._users[route.nexthop_id] -= 1
            if not self._users[route.nexthop_id]:
                del self._users[route.nexthop_id]
        if routes:
            self._tables.setdefault(key, {})[prefix] = _shared(tuple(routes))
            self._lengths.setdefault(key, set()).add(prefix[0])
        else:
            self._tables.get(key, {}).pop(prefix, None)
        self._classify(place)

    def _classify(self, place: RouteKey) -> None:
        routes = self.routes_at(place) if place.table != _LOCAL_TABLE else ()
        if any(map(_is_static, routes)):
            self._configured.add(place)
        elif place in self._configured:
            self._configured.remove(place)
        elif not any(map(_is_connected, routes)) and place.prefix not in self.connected.get(place[:2], ()):
            return
        for kind, belongs in (
            (self.connected, any(map(_is_connected, routes))),
            (self.static, self.static_route(place) is not None),
        ):
            if belongs != (place.prefix in kind.get(place[:2], ())):
                kind.setdefault(place[:2], set()).symmetric_difference_update([place.prefix])
                self.reclassified.add(place)

    def static_route(self, place: RouteKey) -> KernelRoute | None:
        return next((it for it in self.routes_at(place) if _is_static(it) and self.paths(it)), None)

    def end_x_gateway(self, sid: bytes) -> bytes | None:
        """The neighbour's address, if this is an End.X SID of this machine."""
        for route in self.routes_at(RouteKey(MAIN_TABLE, Afi.IPV6, b"\x80" + sid))[:1]:
            for path, _ in self.paths(route):
                if path.action is NexthopAction.END_X:
                    return path.gateway
        return None

    def uses(self, nexthop_id: int) -> bool:
        return nexthop_id in self._users

    def is_local(self, address: IPAddress) -> bool:
        covering = self._covering(_LOCAL_TABLE, address)
        return any(route.kind == LOCAL for _, routes in covering for route in routes)

    def best(self, address: IPAddress) -> tuple[int, int, Paths]:
        """The length, metric and working paths of the longest match. A route on dead links does not match."""
        for length, routes in self._covering(MAIN_TABLE, address):
            if address.version == 6 and address.is_link_local and _on_several_links(routes):
                break
            for first in routes:
                paths = self.paths(first)
                if first.kind != UNICAST or any(not _forwards(path) for path, _ in paths):
                    return length, first.metric, []
                if address.version == 6 and _has_gateway(first):
                    # IPv6 keeps each equal-cost path as a route of its own.
                    siblings = [each for each in routes if each.metric == first.metric and each.paths]
                    paths = [it for each in siblings for it in self.paths(each) if it[0].gateway]
                if paths:
                    return length, first.metric, paths
        return 0, 0, []

    def preferred_route(self, place: RouteKey, metric: int) -> KernelRoute | None:
        """The route that the kernel prefers to one of ours with this metric."""
        if place.table == MAIN_TABLE and (local := self.routes_at(place._replace(table=_LOCAL_TABLE))):
            return local[0]
        for route in self.routes_at(place):
            if route.metric > metric:
                break
            links = (self.links.get(path.interface) for path in route.paths)
            if self.paths(route) or any(it and not it.ignores_dead_routes(place.afi) for it in links):
                return route
        return None

    def paths(self, route: KernelRoute) -> Paths:
        """Blackholes, and the paths whose link works."""
        paths = list(zip(route.paths, route.weights, strict=True))
        if held := self.objects.get(route.nexthop_id):
            members = [(self.objects.get(member), weight) for member, weight in held.weighted_ids] or [
                (held, 1)
            ]
            paths = [(member.nexthop, weight) for member, weight in members if member and member.nexthop]
        elif self.dead and (dead := self.dead.get(route)):
            paths = [(path, weight) for path, weight in paths if path.interface not in dead]
        return [
            (path, weight) for path, weight in paths if not path.interface or self.is_usable(path.interface)
        ]

    def is_usable(self, interface: int) -> bool:
        link = self.links.get(interface)
        return link is not None and link.usable

    def _covering(self, table: int, address: IPAddress) -> Iterator[tuple[int, tuple[KernelRoute, ...]]]:
        key = table, afi_of(address)
        for prefix in covering_prefixes(address, self._lengths.get(key, ())):
            if routes := self._tables[key].get(prefix):
                yield prefix[0], routes


def _parts(place: RouteKey, route: KernelRoute) -> list[KernelRoute]:
    if route.nexthop_id:
        # The kernel reports such a route as a blackhole for as long as its nexthop is one.
        return [route._replace(kind=UNICAST) if route.kind == BLACKHOLE else route]
    if place.afi is Afi.IPV6:
        return [
            route._replace(paths=(path,), weights=(weight,))
            for path, weight in zip(route.paths, route.weights, strict=True)
        ]
    return [route]


def _has_gateway(route: KernelRoute) -> bool:
    return bool(route.paths and route.paths[0].gateway)


def _on_several_links(routes: tuple[KernelRoute, ...]) -> bool:
    """A link-local address may then be another machine's on each."""
    return len({path.interface for route in routes for path in route.paths}) > 1


def _forwards(path: Nexthop) -> bool:
    """False too for another's tunnel, which a hop cannot describe."""
    return path.interface not in (0, LOOPBACK) and path.action in (NexthopAction.NONE, NexthopAction.END_X)


_MOST_REMEMBERED = 1 << 16


class KernelUnderlay:
    assumed = False

    def __init__(self, options: Options) -> None:
        self.options = options
        """With the metric that is now in force."""
        self.tables = KernelTables()
        self.anchor = 0
        """The index of our anchor interface; 0 while there is none."""
        self.resilient = True
        """The kernel has resilient groups."""
        self.failed_gateways: frozenset[Gateway] = frozenset()
        self.missing: dict[Plane | None, Reason] = {}
        """What probing the kernel found lacking."""
        self.label_table_size = 0
        self.tag: Callable[[Member], int] = lambda _: 0
        """Gives the tag by which a member's packets are counted."""
        self._answers: dict[IPAddress, tuple[Hop, ...]] = {}
        self._heads: dict[int, set[int]] = {}
        """By length, the leading bits of the main table's longer IPv6 routes."""

    def forget(self) -> None:
        """The copy of the tables has changed."""
        self._answers.clear()
        self._heads.clear()

    def route(self, address: IPAddress) -> tuple[Hop, ...]:
        hops = self._answers.get(address)
        if hops is None:
            if len(self._answers) >= _MOST_REMEMBERED:
                self.forget()
            hops = self._answers[address] = self.look_up(address)
        return hops

    def look_up(self, address: IPAddress) -> tuple[Hop, ...]:
        """`route` without its cache, which is the event loop's alone."""
        if isinstance(address, IPv6Address) and (zone := address.scope_id):
            usable = self.tables.is_usable(self.tables.indexes.get(zone, 0))
            return (Hop(IPv6Address(address.packed), zone),) if usable else ()
        if address.is_unspecified or self.tables.is_local(address):
            return ()
        _, metric, paths = self.tables.best(address)
        return self._hops(paths, address, metric)

    def matched_length(self, address: IPAddress) -> int:
        return address.max_prefixlen if self.tables.is_local(address) else self.tables.best(address)[0]

    def has_more_specifics(self, prefix: IPv6Network) -> bool:
        length = prefix.prefixlen
        if (heads := self._heads.get(length)) is None:
            longer = (each for each in self.tables.prefixes(MAIN_TABLE, Afi.IPV6) if each[0] > length)
            heads = {int.from_bytes(each[1:].ljust(16, b"\0")) >> 128 - length for each in longer}
            self._heads[length] = heads
        return int(prefix.network_address) >> 128 - length in heads

    def label(self, label: int) -> tuple[Hop, ...]:
        route = self.tables.labels.get(label)
        return self._hops(self.tables.paths(route), None, 0) if route else ()

    def _hops(self, paths: Paths, connected: IPAddress | None, metric: int) -> tuple[Hop, ...]:
        hops: Counter[Hop] = Counter()
        for path, weight in paths:
            if path.interface != LOOPBACK and (link := self.tables.links.get(path.interface)):
                gateway = ip_address(path.gateway) if len(path.gateway) in (4, 16) else connected
                if isinstance(gateway, IPv6Address):
                    gateway = gateway.ipv4_mapped or gateway
                labels = tuple(label for label in path.labels if label != IMPLICIT_NULL)
                hops[Hop(gateway, link.name, labels, metric, end_x=path.action is NexthopAction.END_X)] += (
                    weight
                )
        divisor = math.gcd(*hops.values())
        return tuple(hop._replace(weight=weight // divisor) for hop, weight in hops.items())

    def lacks(self, plane: Plane | None) -> Reason | None:
        return self.missing.get(None) or self.missing.get(plane)

    def gateway(self, member: Member) -> Gateway | None:
        index = self.tables.indexes.get(member.interface or "")
        return Gateway(index, member.gateway) if index and member.gateway else None

    def binding_obstacle(self, sid: Sid) -> Reason | None:
        if lack := self.lacks(plane_of(sid)):
            return lack
        if isinstance(sid, int):
            if sid < FIRST_UNRESERVED_LABEL:
                return _unbindable(f"label {sid} is reserved")
            if sid >= self.label_table_size:
                return _unbindable(
                    f"label {sid} is not below net.mpls.platform_labels, which is {self.label_table_size}"
                )
            if route := self.tables.labels.get(sid):
                return _unbindable(f"label {sid} is in use by protocol {route.protocol}")
        elif self.tables.is_local(sid):
            return _unbindable(f"{sid} is an address of this machine")
        elif routes := self.tables.routes_at(RouteKey(MAIN_TABLE, Afi.IPV6, b"\x80" + sid.packed)):
            return _unbindable(f"{sid} has a route of protocol {routes[0].protocol}")
        return None

    def vrf_prefixes(self, name: str, table: int) -> VrfPrefixes | Reason:
        tables = self.tables
        link = tables.links.get(tables.indexes.get(name, 0))
        if not link or link.vrf_table != table or not link.usable:
            return Reason(ReasonCode.VRF_TABLE_MISMATCH, f"no VRF device {name} with table {table} is up")
        connected, static = list[tuple[Afi, Prefix]](), list[tuple[Afi, Prefix]]()
        for afi in FAMILIES:
            key = table, afi
            for prefix in tables.connected.get(key, set()) | tables.static.get(key, set()):
                routes = [it for it in tables.routes_at(RouteKey(*key, prefix)) if tables.paths(it)]
                network = unpack_prefix(afi, prefix)
                if network.is_link_local or network.is_multicast or network.is_loopback:
                    continue
                if any(map(_is_connected, routes)):
                    connected.append((afi, prefix))
                elif any(_is_static(it) and it.protocol != _KERNEL for it in routes):
                    static.append((afi, prefix))
        return VrfPrefixes(connected, static)


def _unbindable(text: str) -> Reason:
    return Reason(ReasonCode.BINDING_UNPROGRAMMABLE, text)

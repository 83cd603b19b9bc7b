"""Finding and removing whatever carries our protocol number."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

from bgpsrte.dataplane.interface import Options, TableKey
from bgpsrte.dataplane.netlink import Netlink
from bgpsrte.dataplane.nexthop import delete_nexthops, dump_objects
from bgpsrte.dataplane.route import FAMILIES, Template, delete_labels, dump_labels, dump_routes, unpack_route
from bgpsrte.wire.family import Afi
from bgpsrte.wire.prefix import Prefix

_FEW_GROUPS = 32
"""Deleting a group takes its routes along, but for IPv4 the kernel walks all tables for each such group."""


class Leftovers(NamedTuple):
    routes: int
    nexthops: int
    """Groups included."""
    labels: int


def _labels(netlink: Netlink, protocol: int) -> list[int]:
    return [label for label, route in dump_labels(netlink).items() if route.protocol == protocol]


def count(netlink: Netlink, protocol: int) -> Leftovers:
    routes = sum(1 for afi in FAMILIES for _ in dump_routes(netlink, afi, protocol))
    nexthops = sum(1 for _ in dump_objects(netlink, protocol.__eq__))
    return Leftovers(routes, nexthops, len(_labels(netlink, protocol)))


def remove_known(netlink: Netlink, options: Options, routes: Mapping[TableKey, Mapping[Prefix, int]]) -> None:
    """Spares reading the routes back. All goes in one system call, so being killed meanwhile does no harm."""
    objects = sorted(dump_objects(netlink, options.protocol.__eq__), key=lambda each: not each.members)
    requests = delete_labels(_labels(netlink, options.protocol), options.protocol)
    if sum(1 for each in objects if each.members) > _FEW_GROUPS:
        for (table, afi), prefixes in routes.items():
            if afi is Afi.IPV4:
                requests += Template(False, table, afi, options, 0).requests(prefixes)
    netlink.write_unheard(requests + delete_nexthops(each.id for each in objects))


def remove(netlink: Netlink, protocol: int) -> None:
    requests: list[bytes] = []
    template = functools.cache(Template)
    for afi in FAMILIES:
        for place, route in map(unpack_route, dump_routes(netlink, afi, protocol)):
            options = Options(protocol, route.metric)
            requests += template(False, place.table, afi, options, 0).requests([place.prefix])
    netlink.write_unheard(requests)
    remove_known(netlink, Options(protocol), {})

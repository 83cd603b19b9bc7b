"""Finding and removing whatever carries our protocol number.

Routes are always deleted before their groups. Deleting a group would take its routes along, but without the
notifications that tell other daemons to install their own.
"""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from bgpsrte.dataplane.interface import Options
from bgpsrte.dataplane.linux import tunnel
from bgpsrte.dataplane.linux.classifier import Classifier
from bgpsrte.dataplane.linux.counter_sets import remove_counter_tables
from bgpsrte.dataplane.linux.link import anchor_name, remove_anchor, remove_placeholders
from bgpsrte.dataplane.linux.members import MOST_DUMPED_OCTETS, fitting, scaled
from bgpsrte.dataplane.linux.netlink import Netlink
from bgpsrte.dataplane.linux.nexthop import Nexthop, delete_nexthops, dump_objects, set_group
from bgpsrte.dataplane.linux.route import (
    FAMILIES,
    RouteTemplate,
    delete_labels,
    dump_labels,
    dump_routes,
    unpack_route,
)
from bgpsrte.dataplane.linux.vrf import set_rules
from bgpsrte.engine.forwarding import FlowConfig
from bgpsrte.wire.family import Afi, Prefix

_PASSES = 8
_IDLE_NEXTHOP_OCTETS = 8


class EntryCounts(NamedTuple):
    routes: int
    nexthops: int
    """Groups included."""
    labels: int


def _labels(netlink: Netlink, protocol: int) -> list[int]:
    return [label for label, route in dump_labels(netlink).items() if route.protocol == protocol]


def _spread(prefixes: Iterable[Prefix]) -> Iterator[Prefix]:
    """The kernel's trie empties twice as fast when thinned evenly as when cleared from one end."""
    listed = list(prefixes)
    return itertools.chain.from_iterable(listed[start::_PASSES] for start in range(_PASSES))


def narrow_wide_groups(netlink: Netlink, protocol: int) -> None:
    """An earlier release could leave a group so wide that no dump of the routes works."""
    objects = {each.id: each for each in dump_objects(netlink, protocol.__eq__)}
    requests = []
    for group in objects.values():
        weights: Counter[Nexthop] = Counter()
        identifiers, size = {}, 0
        for member, weight in group.weighted_ids:
            if member in objects and (nexthop := objects[member].nexthop):
                weights[nexthop] += weight
                identifiers[nexthop] = member
                size += nexthop.dumped_size
        if size > MOST_DUMPED_OCTETS + _IDLE_NEXTHOP_OCTETS:
            kept = fitting(weights)
            members = tuple(zip(map(identifiers.__getitem__, kept), scaled(list(kept.values())), strict=True))
            requests.append(set_group(group.id, protocol, members, new=False, resilient=group.resilient))
    netlink.write(requests)


def count(netlink: Netlink, protocol: int) -> EntryCounts:
    narrow_wide_groups(netlink, protocol)
    routes = sum(1 for afi in FAMILIES for _ in dump_routes(netlink, afi, protocol))
    nexthops = sum(1 for _ in dump_objects(netlink, protocol.__eq__))
    return EntryCounts(routes, nexthops, len(_labels(netlink, protocol)))


def remove_known(
    netlink: Netlink,
    options: Options,
    routes: Iterable[tuple[int, Afi, Iterable[Prefix]]] = (),
    requests: Iterable[bytes] = (),
) -> None:
    """Deletes these routes, sends these requests, and deletes our labels, groups and nexthops.

    All goes in one system call, so being killed meanwhile does no harm.
    """
    objects = sorted(dump_objects(netlink, options.protocol.__eq__), key=lambda each: not each.weighted_ids)
    netlink.write_unchecked(
        itertools.chain(
            delete_labels(_labels(netlink, options.protocol), options.protocol),
            *(RouteTemplate(False, table, afi, options).requests(_spread(it)) for table, afi, it in routes),
            requests,
            delete_nexthops(each.id for each in objects),
        )
    )


def remove(netlink: Netlink, protocol: int) -> None:
    narrow_wide_groups(netlink, protocol)
    found: dict[tuple[int, Afi, int], list[Prefix]] = defaultdict(list)
    for afi in FAMILIES:
        for place, route in map(unpack_route, dump_routes(netlink, afi, protocol)):
            found[place.table, afi, route.metric].append(place.prefix)
    for (table, afi, metric), prefixes in found.items():
        netlink.write_unchecked(
            RouteTemplate(False, table, afi, Options(protocol, metric)).requests(_spread(prefixes))
        )
    remove_known(netlink, Options(protocol))
    Classifier(netlink, protocol).write(FlowConfig(), {}, (), force=True)
    remove_placeholders(protocol)
    set_rules(protocol, (), set())
    remove_anchor(anchor_name(protocol))
    remove_counter_tables(protocol)
    tunnel.remove_dscp_copy(anchor_name(protocol))

"""This router's own SIDs and labels, and the routes that its VRFs export."""

from collections.abc import Sequence
from functools import partial

from bgpsrte.dataplane.interface import KernelState, Status
from bgpsrte.engine.settings import LocalSid
from bgpsrte.engine.state import ExportedRoute, Session
from bgpsrte.model.rfc7951 import Json
from bgpsrte.model.state.nodes import Entries, in_order
from bgpsrte.model.state.source import StateSource, status_of
from bgpsrte.model.state.values import (
    address,
    kernel_status,
    optional_text,
    plain_sid,
    prefix_order,
    prefix_text,
    present,
)
from bgpsrte.wire.rd import format_rd
from bgpsrte.wire.srv6 import behavior_name


def exports(source: StateSource) -> Json:
    routes = source.engine.exported_routes
    entry = partial(exported_route, source.engine.sessions())
    return present(
        {
            "local-sid": [_local_sid(source, each) for each in source.engine.config.sids.local_sids],
            "route": Entries(lambda: in_order(routes, _order, lambda route: [entry(route)])),
        }
    )


def _order(route: ExportedRoute) -> tuple[object, ...]:
    return route.export.vrf, route.key.family.afi, prefix_order(route.key.prefix)


def _local_sid(source: StateSource, local: LocalSid) -> Json:
    obstacle = source.engine.local_sid_obstacle(local.sid)
    status = Status(KernelState.REFUSED, obstacle)
    if not obstacle:
        status = status_of(source.dataplane.binding_status, local.sid)
    behavior = local.structure and behavior_name(local.structure.behavior)
    return present({"sid": plain_sid(local.sid), "behavior": behavior, "vrf": local.vrf}) | kernel_status(
        status
    )


def exported_route(sessions: Sequence[Session], route: ExportedRoute) -> Json:
    (family, rd, prefix), export = route.key, route.export
    neighbors = [
        present(
            {
                "address": address(each.peer),
                "reason": optional_text(each.why_cannot_carry(family, export.next_hop)),
            }
        )
        for each in sessions
    ]
    return present(
        {
            "vrf": export.vrf,
            "prefix": prefix_text(family.afi, prefix),
            "source": route.source.value,
            "rd": format_rd(rd),
            "route-target": list(map(str, export.targets)),
            "color": export.color,
            "next-hop": address(export.next_hop),
            "sid": plain_sid(route.local_sid.sid),
            "withheld-reason": optional_text(route.withheld),
            "neighbor": None if route.withheld else neighbors,
        }
    )

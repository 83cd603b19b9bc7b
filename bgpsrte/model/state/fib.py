"""What the data plane was told, and what the kernel made of it."""

from functools import partial
from ipaddress import IPv6Address

from bgpsrte.dataplane.dry_run import DryRun
from bgpsrte.dataplane.interface import FibTable
from bgpsrte.model.rfc7951 import Json
from bgpsrte.model.state.nodes import Entries, Scan, in_order, keyed
from bgpsrte.model.state.source import StateSource
from bgpsrte.model.state.values import (
    kernel_status,
    members,
    parse_prefix,
    plain_sid,
    policy_identity,
    prefix_order,
    prefix_text,
    present,
)
from bgpsrte.wire.family import Prefix
from bgpsrte.wire.sr_policy import Sid


def dataplane(source: StateSource) -> Json:
    statistics = source.dataplane.statistics()
    warnings = [{"type": each.kind.value, "reason": each.text} for each in statistics.caveats]
    if reason := source.engine.liveness_warning:
        warnings.append({"type": "liveness", "reason": reason.text})
    return {
        "name": "none" if isinstance(source.dataplane, DryRun) else "linux",
        "reachability-assumed": source.dataplane.underlay.assumed,
        "holding": statistics.holding,
        "queue-depth": statistics.queue_depth,
        "kernel-errors": str(statistics.kernel_errors),
    } | present({"warning": warnings})


def fib(source: StateSource) -> Json:
    return {
        "group": keyed(lambda: source.dataplane.groups, int, partial(_group, source), int),
        "binding-sid": keyed(
            lambda: source.dataplane.bindings,
            lambda sid: (isinstance(sid, IPv6Address), int(sid)),
            partial(_binding, source),
            lambda text: IPv6Address(text) if ":" in text else int(text),
        ),
        "route": _routes(source),
    }


def _group(source: StateSource, number: int) -> Json | None:
    if (group := source.dataplane.groups.get(number)) is None:
        return None
    status = source.dataplane.group_status(number)
    return present(
        {
            "id": number,
            "family": group.afi.name.lower(),
            "policy": group.policy and policy_identity(group.policy),
            "leg": members(group.members),
            **kernel_status(status),
            "nexthop-id": status.nexthop_id,
        }
    )


def _binding(source: StateSource, sid: Sid) -> Json | None:
    if (binding := source.dataplane.bindings.get(sid)) is None or binding.policy is None:
        return None
    entry = {
        "sid": plain_sid(sid),
        "policy": policy_identity(binding.policy),
        "leg": members(binding.members),
    }
    return present(entry) | kernel_status(source.dataplane.binding_status(sid))


def _routes(source: StateSource) -> Entries:
    def entries(key: FibTable, prefix: Prefix) -> list[Json]:
        if (group := source.dataplane.routes.get(key, {}).get(prefix)) is None:
            return []
        table, afi = key
        entry = {
            "table": table,
            "prefix": prefix_text(afi, prefix),
            "vrf": source.engine.vrf_name(table),
            "group": group,
        }
        return [present(entry) | kernel_status(source.dataplane.route_status(table, afi, prefix))]

    def of_table(key: FibTable) -> Scan:
        return in_order(source.dataplane.routes.get(key, ()), prefix_order, partial(entries, key))

    def find(table: str, text: str) -> Json | None:
        afi, prefix = parse_prefix(text)
        return next(iter(entries((int(table), afi), prefix)), None)

    return Entries(lambda: in_order(source.dataplane.routes, tuple, of_table), find)

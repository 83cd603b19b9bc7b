"""Steering by flow (RFC 9256 8.6 and 8.7), as groups and as routes in flow tables.

A rule that names a policy has a route for each of its destinations, for as long as the policy takes traffic.
A route of a per-flow policy has a copy for each forwarding class. A class whose policy is down keeps its
group, which then forwards like the route itself, so a policy change touches none of those copies.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

from bgpsrte.engine.dependencies import Dependencies
from bgpsrte.engine.forwarding import (
    MAIN_TABLE,
    Changes,
    FlowConfig,
    FlowRule,
    FlowTable,
    Group,
    PerFlowPolicy,
    Routes,
)
from bgpsrte.engine.nexthop.resolution import Drop, NextHopKey, SteeringStep
from bgpsrte.engine.nexthop.resolver import Resolver, ResolverInputs
from bgpsrte.wire.family import Afi, Prefix, afi_of, pack_prefix
from bgpsrte.wire.update import Color


class FlowPath(NamedTuple):
    """Where a rule or a forwarding class sends one address family."""

    step: SteeringStep
    """What came of trying its policy."""
    group: Group | None
    """None for a rule that leaves its traffic to the ordinary route."""


class Flows:
    def __init__(self, group_ids: Iterator[int], dependencies: Dependencies[FlowRule]) -> None:
        self.config = FlowConfig()
        self.dependencies = dependencies
        self.marked: set[FlowRule] = set()
        self.rules: dict[FlowRule, dict[Afi, FlowPath]] = {}
        self.classes: dict[int, dict[int, FlowPath]] = {}
        """By the id of a next hop, then by forwarding class."""
        self.groups: dict[int, Group] = {}
        self._group_ids = group_ids
        self._copied: dict[tuple[int, Afi], dict[Prefix, tuple[int, ...]]] = {}
        """The forwarding classes that each route has a copy for."""

    def configure(self, config: FlowConfig) -> None:
        self.config = config
        self.marked.update(self.rules, (rule for rule in config.rules if rule.policy))

    def per_flow_policy(self, key: NextHopKey) -> PerFlowPolicy | None:
        """The first that takes the routes of this next hop."""
        for each in self.config.policies:
            if each.endpoint in (None, key.address) and each.color in (None, *dict(key.colors)):
                return each
        return None

    def class_colors(self, key: NextHopKey) -> list[int]:
        per_flow = self.per_flow_policy(key)
        return [each.color for each in per_flow.classes] if per_flow else []

    def resolve_classes(
        self, number: int, key: NextHopKey, ordinary: Group | None, resolver: Resolver, changes: Changes
    ) -> bool:
        """Takes a next hop and its group. Returns whether it has gained or lost a class."""
        if not self.classes and not self.config.policies:
            return False
        before, after = self.classes.pop(number, {}), {}
        # The kernel stops at a route that discards, before it comes to any class.
        if ordinary and ordinary.members and (per_flow := self.per_flow_policy(key)):
            color_only = dict(key.colors).get(per_flow.color or 0, 0)
            for index, color, drops in per_flow.classes:
                step = resolver.by_color(key, Color(color, color_only))
                group = _group(step, key, drops) or ordinary
                after[index] = FlowPath(step, self._set_group(before.get(index), group, changes))
            self.classes[number] = after
        for index in before.keys() - after.keys():
            self._set_group(before[index], None, changes)
        return before.keys() != after.keys()

    def release_classes(self, number: int, changes: Changes) -> None:
        for path in self.classes.pop(number, {}).values():
            self._set_group(path, None, changes)

    def settle_rules(self, inputs: ResolverInputs, changes: Changes) -> None:
        configured = set(self.config.rules)
        routes: dict[tuple[int, Afi, Prefix], int | None] = {}
        # An edited rule keeps its tables, so what has gone must come first.
        for rule in sorted(self.marked, key=lambda rule: (rule in configured, rule.sequence)):
            self.dependencies.forget(rule)
            resolver = Resolver(inputs, partial(self.dependencies.query, rule))
            before = self.rules.pop(rule, {})
            for afi in rule.match.families:
                group = None
                if rule in configured and rule.policy:
                    key = NextHopKey(afi, rule.policy.endpoint, ())
                    step = resolver.by_color(key, Color(rule.policy.color))
                    group = self._set_group(before.get(afi), _group(step, key, rule.drops), changes)
                    self.rules.setdefault(rule, {})[afi] = FlowPath(step, group)
                else:
                    self._set_group(before.get(afi), None, changes)
                for network in rule.match.destinations:
                    if afi_of(network) is afi:
                        table = FlowTable(MAIN_TABLE, rule.mark, network.prefixlen).number
                        routes[table, afi, pack_prefix(network)] = group and group.id
        changes.routes += (Routes(table, afi, group, [it]) for (table, afi, it), group in routes.items())
        self.marked.clear()

    def copy_routes(self, changes: Changes, next_hop_of: Callable[[int], int]) -> None:
        """Repeats the changed routes for each forwarding class. `next_hop_of` takes a route's group."""
        if not self.classes and not self._copied:
            return
        for routes in [each for each in changes.routes if not FlowTable.of(each.table)]:
            classes = self.classes.get(next_hop_of(routes.group), {}) if routes.group else {}
            if classes or (routes.table, routes.afi) in self._copied:
                changes.routes += self._copies(routes, classes)

    def _copies(self, routes: Routes, classes: Mapping[int, FlowPath]) -> Iterator[Routes]:
        home, afi, _, prefixes, services = routes
        copied, indexes = self._copied.setdefault((home, afi), {}), tuple(classes)
        positions: dict[tuple[int, int], list[int]] = {}
        for at, prefix in enumerate(prefixes):
            for index in {*copied.pop(prefix, ()), *indexes}:
                positions.setdefault((index, prefix[0]), []).append(at)
            if indexes:
                copied[prefix] = indexes
        if not copied:
            del self._copied[home, afi]
        for (index, length), found in positions.items():
            group = classes[index].group if index in classes else None
            yield Routes(
                FlowTable(home, index, length).number,
                afi,
                group and group.id,
                [prefixes[at] for at in found],
                [services[at] for at in found] if group and group.takes_services else (),
            )

    def _set_group(self, path: FlowPath | None, group: Group | None, changes: Changes) -> Group | None:
        """Gives the group the id of the one that it replaces."""
        before = path and path.group
        if group:
            group = group._replace(id=before.id if before else next(self._group_ids))
            self.groups[group.id] = group
            if group != before:
                changes.groups.append(group)
        elif before:
            changes.released.append(self.groups.pop(before.id).id)
        return group


def _group(step: SteeringStep, key: NextHopKey, drops: bool) -> Group | None:
    """None where the traffic is to take the ordinary route."""
    if step.members or drops or isinstance(step.resolution, Drop):
        return Group(0, key.afi, step.members, step.policy, bool(key.depth))
    return None

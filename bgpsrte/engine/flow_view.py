"""Reads steering by flow into the values of `state`, and follows one packet through it as the kernel does."""

from collections.abc import Collection, Iterator
from ipaddress import ip_network

from bgpsrte.engine.forwarding import (
    MAIN_TABLE,
    TUNNEL_PROTOCOLS,
    Flow,
    FlowRule,
    FlowTable,
    Service,
    with_service,
)
from bgpsrte.engine.headend import Headend
from bgpsrte.engine.nexthop.flows import FlowPath
from bgpsrte.engine.reasons import Reason, ReasonCode
from bgpsrte.engine.rib.path import TableKey
from bgpsrte.engine.state import ClassState, FlowAction, FlowExplanation, FlowOutcome
from bgpsrte.wire.family import Afi, Prefix, Safi, afi_of, pack_prefix


class FlowView:
    def __init__(self, headend: Headend) -> None:
        self._headend, self._flows = headend, headend.next_hops.flows
        self.rules = self._flows.config.rules
        self.next_hop_ids: Collection[int] = self._flows.classes.keys()

    def outcomes(self, rule: FlowRule) -> dict[Afi, FlowOutcome]:
        return {afi: _outcome(path) for afi, path in self._flows.rules.get(rule, {}).items()}

    def classes(self, number: int) -> Iterator[ClassState]:
        next_hop = self._headend.next_hops.by_id.get(number)
        if next_hop and (per_flow := self._flows.per_flow_policy(key := next_hop.key)):
            for index, path in self._flows.classes.get(number, {}).items():
                yield ClassState(per_flow.name, key.address, key.afi, next_hop.routes, index, _outcome(path))

    def explain(self, flow: Flow, table: int, followed: Prefix | None) -> FlowExplanation:
        """`followed` is the longest of our routes to the destination that this table has."""
        if flow.destination.version == 6 and flow.protocol in TUNNEL_PROTOCOLS:
            return FlowExplanation((), _ordinary("tunnels over IPv6 are never steered by flow"))
        tried: list[tuple[FlowRule, Reason | None]] = []
        for rule in self.rules:
            tried.append((rule, mismatch := rule.match.mismatch(flow)))
            if not mismatch:
                follow = self._by_rule if rule.policy else self._by_class
                return follow(rule, flow, table, followed)._replace(tried=tuple(tried))
        return FlowExplanation(tuple(tried), _ordinary("no rule matches"))

    def _by_rule(self, rule: FlowRule, flow: Flow, table: int, followed: Prefix | None) -> FlowExplanation:
        if table != MAIN_TABLE:
            return FlowExplanation((), _ordinary("a rule's policy takes only traffic of the main table"))
        covering = (each for each in rule.match.destinations if flow.destination in each)
        prefix = max(map(pack_prefix, covering))
        length = max(followed[0] if followed else 0, self._underlay_length(flow))
        is_own = length == flow.destination.max_prefixlen and not self._has_route(flow)
        if length > prefix[0] and (is_own or not rule.overrides_longer):
            return FlowExplanation((), _longer(flow, length))
        outcome = _outcome(self._flows.rules[rule][afi_of(flow.destination)])
        place = FlowTable(table, rule.mark, prefix[0]).number, prefix
        return FlowExplanation((), outcome, place=place)

    def _by_class(self, rule: FlowRule, flow: Flow, table: int, followed: Prefix | None) -> FlowExplanation:
        index = rule.mark
        if not index:
            return FlowExplanation((), _ordinary("the flow has class 0"))
        if not followed:
            return FlowExplanation((), _ordinary("no route of ours leads to the destination"))
        if table == MAIN_TABLE and (length := self._underlay_length(flow)) > followed[0]:
            return FlowExplanation((), _longer(flow, length))
        key = TableKey(afi_of(flow.destination), Safi.UNICAST, vrf=None if table == MAIN_TABLE else table)
        best = self._headend.rib.tables.paths(key, followed)[0]
        per_flow = self._flows.per_flow_policy(self._headend.next_hops.by_id[best.next_hop_id].key)
        if not per_flow:
            return FlowExplanation((), _ordinary("no per-flow policy takes its route"))
        if not (classes := self._flows.classes.get(best.next_hop_id)) or index not in classes:
            text = f"the per-flow policy has no class {index}" if classes else "its route is dropped"
            return FlowExplanation((), _ordinary(text), per_flow.name)
        place = FlowTable(table, index, followed[0]).number, followed
        return FlowExplanation((), _outcome(classes[index], best.service(followed)), per_flow.name, place)

    def _underlay_length(self, flow: Flow) -> int:
        underlay = self._headend.network.underlay
        return 0 if underlay.assumed else underlay.matched_length(flow.destination)

    def _has_route(self, flow: Flow) -> bool:
        return bool(self._headend.network.underlay.route(flow.destination))


def _ordinary(text: str) -> FlowOutcome:
    return FlowOutcome(FlowAction.ORDINARY_ROUTE, Reason(ReasonCode.NO_POLICY, text))


def _longer(flow: Flow, length: int) -> FlowOutcome:
    text = f"the main table has a longer route, {ip_network((flow.destination, length), strict=False)}"
    return FlowOutcome(FlowAction.ORDINARY_ROUTE, Reason(ReasonCode.OTHER_ROUTE_PREFERRED, text))


def _outcome(path: FlowPath, service: Service = ()) -> FlowOutcome:
    step, group = path
    action, reason = FlowAction.STEERED, step.problem
    if not step.members:
        action = FlowAction.DROPPED if group and not group.members else FlowAction.ORDINARY_ROUTE
        reason = reason or Reason(ReasonCode.POLICY_DOWN, "the policy is down, and drops upon invalid")
    members = tuple(with_service(member, service) for member in step.members)
    # With a service, the kernel has a group for each label in place of this one.
    number = group.id if group and not group.takes_services else None
    return FlowOutcome(action, reason, step.policy, members, number)

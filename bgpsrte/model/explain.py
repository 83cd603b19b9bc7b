"""The operations explain-route and explain-policy. Each returns the members of its RFC 7951 output.

Everything is read from the engine before the kernel is asked, so the explanation is that of one moment.
"""

from collections.abc import Iterable, Sequence
from ipaddress import ip_address, ip_network

from bgpsrte.engine.forwarding import Flow, PolicyKey
from bgpsrte.engine.reasons import ReasonCode
from bgpsrte.engine.state import (
    CandidatePathState,
    ExplainedRoute,
    FlowAction,
    FlowExplanation,
    FlowOutcome,
    PeerRefusal,
    PolicyState,
    Route,
    SteeringStep,
)
from bgpsrte.errors import Failure
from bgpsrte.model.near_misses import near_misses
from bgpsrte.model.rfc7951 import MOST_VPN_ROUTES, Json
from bgpsrte.model.state.bgp import advertisement_status, refusal
from bgpsrte.model.state.exports import exported_route
from bgpsrte.model.state.flows import flow_path
from bgpsrte.model.state.policies import SAMPLE_SIZE, candidate_status, policy_status
from bgpsrte.model.state.reports import reports_of
from bgpsrte.model.state.routes import path_keys, route_name, route_status
from bgpsrte.model.state.source import StateSource
from bgpsrte.model.state.tree import State
from bgpsrte.model.state.values import (
    address,
    date_and_time,
    kernel_status,
    members,
    optional_text,
    policy_identity,
    prefix_text,
    present,
)
from bgpsrte.wire.family import Afi, IPAddress, Prefix, afi_of, pack_prefix
from bgpsrte.wire.rd import format_rd

MOST_STEPS = 64


async def explain_route(
    state: State, destination: str, vrf: str | None = None, flow: Json | None = None
) -> Json:
    """`flow` has the other leaves of the input."""
    source = state.source
    try:
        network = ip_network(destination, strict=False)
    except ValueError:
        raise Failure(f"{destination!r} is neither an IP prefix nor an address") from None
    found = source.engine.explain_route(
        network, vrf, exact="/" in destination, most_vpn_routes=MOST_VPN_ROUTES
    )
    output = {
        "route": found.route and _route(source, found.route),
        "covering-prefix": optional_text(found.covering_prefix),
        "overriding-prefix": optional_text(found.overriding_prefix),
        "vpn-route": [_route(source, each) for each in found.vpn_routes],
        "refusal": _refusals(found.refusals),
        "exported-route": found.exported and exported_route(source.engine.sessions(), found.exported),
    }
    prefix = pack_prefix(found.route.prefix if found.route else network)
    table, afi = source.engine.vrf_table(vrf), afi_of(network)
    if flow and "/" in destination:
        raise Failure(f"a flow goes to an address, and {destination} is a prefix")
    if flow or (source.engine.flows.rules and "/" not in destination):
        followed = found.covering_prefix
        if not followed and found.route and found.route.is_installed(table):
            followed = found.route.prefix
        packet = _packet(network.network_address, flow or {})
        explained = source.engine.flows.explain(packet, table, pack_prefix(followed) if followed else None)
        output["flow"] = await _flow(source, afi, explained)
    return present(output) | await _verdict(source, (table, afi, prefix))


def _packet(destination: IPAddress, given: Json) -> Flow:
    for leaf, most in ("dscp", 63), ("protocol", 255), ("source-port", 65535), ("destination-port", 65535):
        if given.get(leaf, 0) > most:
            raise Failure(f"{leaf} is at most {most}, not {given[leaf]}")
    fields = {leaf.replace("-", "_"): value for leaf, value in given.items()}
    if "source" in given:
        try:
            fields["source"] = type(destination)(given["source"])
        except ValueError:
            raise Failure(f"source {given['source']!r} is not an IPv{destination.version} address") from None
    return Flow(destination, **fields)


async def _flow(source: StateSource, afi: Afi, explained: FlowExplanation) -> Json:
    tried, outcome, per_flow_policy, place = explained
    route = place and (place[0], afi, place[1])
    status = None
    if route and route[2] in source.dataplane.routes.get(route[:2], ()):
        status = source.dataplane.route_status(*route)
        if status.cause and status.cause.code is ReasonCode.OTHER_ROUTE_PREFERRED:
            outcome, status, route = FlowOutcome(FlowAction.ORDINARY_ROUTE, status.cause), None, None
    rules = [
        present({"sequence": rule.sequence, "match": str(rule.match), "mismatch": optional_text(mismatch)})
        for rule, mismatch in tried
    ]
    matched = tried[-1][0] if tried and not tried[-1][1] else None
    return present(
        {
            "rule": rules,
            "forwarding-class": matched and matched.forwarding_class,
            "per-flow-policy": per_flow_policy,
            **flow_path(source, outcome),
            **(kernel_status(status) if status else {}),
            **(await _verdict(source, route) if route else {}),
        }
    )


async def explain_policy(state: State, color: int, endpoint: str) -> Json:
    source = state.source
    try:
        key = PolicyKey(color, ip_address(endpoint))
    except ValueError:
        raise Failure(f"endpoint {endpoint!r} is not an IP address") from None
    found = source.engine.explain_policy(key)
    output = {
        "policy": found.policy and _policy(source, found.policy, found.policy.candidate_paths),
        "absent-reason": optional_text(found.absent),
        "advertisement": [
            {"distinguisher": each.nlri.distinguisher, "preference": each.candidate_path.preference}
            | advertisement_status(each)
            for each in found.advertisements
        ],
        "refusal": _refusals(found.refusals),
        "report": reports_of(source, key),
    }
    installed = (
        (placement.table, route.path.advertisement.family.afi, route.nlri)
        for route in source.engine.sample_routes(key, SAMPLE_SIZE)
        for placement in route.placements
    )
    return present(output) | await _verdict(source, next(installed, None))


async def _verdict(source: StateSource, route: tuple[int, Afi, Prefix] | None) -> Json:
    output: Json = {"reachability-assumed": source.dataplane.underlay.assumed}
    if route:
        table, afi, prefix = route
        agrees, holds = await source.dataplane.verify(table, afi, prefix)
        asked = {"prefix": prefix_text(afi, prefix), "table": table}
        output["verdict"] = asked | present({"agrees": agrees, "holds": optional_text(holds)})
    return output


def _route(source: StateSource, explained: ExplainedRoute) -> Json:
    policy, failed = explained.policy, explained.steps[:-1]
    return route_name(explained.paths[0]) | present(
        {
            "path": [_path(source, route) for route in explained.paths],
            "step": [_step(each) for each in (*failed[: MOST_STEPS - 1], *explained.steps[-1:])],
            "omitted-steps": len(failed[MOST_STEPS - 1 :]) or None,
            **near_misses(source.engine, explained),
            "policy": policy and _policy(source, policy, [policy.selected] if policy.selected else []),
            "leg": members(explained.members),
        }
    )


def _path(source: StateSource, route: Route) -> Json:
    family, rd = route.path.advertisement.family, route.path.advertisement.rd
    origin = present({"family": str(family), "rd": rd and format_rd(rd)})
    return origin | path_keys(route.path) | route_status(source, route)


def _step(step: SteeringStep) -> Json:
    return present(
        {
            "type": step.match.value,
            "color": step.color and step.color.value,
            "endpoint": step.policy and address(step.policy.endpoint),
            "co-flag": step.color and f"{step.color.color_only:02b}",
            "reason": optional_text(step.problem),
        }
    )


def _policy(source: StateSource, policy: PolicyState, candidates: Sequence[CandidatePathState]) -> Json:
    return policy_identity(policy.key) | present(
        {
            "name": policy.name,
            "up": policy.up,
            "since": date_and_time(policy.up_time if policy.up else policy.down_time),
            **policy_status(source, policy, any_sample=True),
            "candidate-path": [_candidate(policy, candidate) for candidate in candidates],
        }
    )


def _candidate(policy: PolicyState, candidate: CandidatePathState) -> Json:
    _, asn, originator, discriminator = candidate.path.key
    return present(
        {
            "originator-asn": asn,
            "originator-address": address(ip_address(originator)),
            "discriminator": discriminator,
            "preference": candidate.path.preference,
            "name": candidate.path.name,
            "active": candidate.active,
            **candidate_status(policy, candidate, {}),
        }
    )


def _refusals(refusals: Iterable[PeerRefusal]) -> list[Json]:
    return [{"neighbor": address(peer)} | refusal(time, refused) for peer, time, refused in refusals]

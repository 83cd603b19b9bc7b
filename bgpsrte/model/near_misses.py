"""The policies that a route would have taken, but for a route target, a colour, an endpoint or a family."""

from collections.abc import Iterator
from enum import StrEnum
from heapq import nsmallest
from typing import NamedTuple

from bgpsrte.engine.forwarding import PolicyKey
from bgpsrte.engine.reasons import Reason, ReasonCode
from bgpsrte.engine.state import ExplainedRoute
from bgpsrte.engine.view import StateView
from bgpsrte.model.rfc7951 import Json
from bgpsrte.model.state.values import policy_identity, present
from bgpsrte.wire.family import Afi, Family, IPAddress, afi_of
from bgpsrte.wire.sr_policy import PolicyNlri
from bgpsrte.wire.text import printable

MOST_OF_A_KIND = 8


class Mismatch(StrEnum):
    TARGET = "target"
    UNUSABLE = "unusable"
    REFUSED = "refused"
    COLOR = "color"
    ENDPOINT = "endpoint"
    FAMILY = "family"


class _NearMiss(NamedTuple):
    mismatch: Mismatch
    policy: PolicyKey | None
    text: str


def near_misses(engine: StateView, route: ExplainedRoute) -> Json:
    """The members of `explained-route` that tell of them."""
    if not route.steps:
        return {}
    absent = [
        step.policy
        for step in route.steps
        if step.policy and step.problem and step.problem.code is ReasonCode.NO_POLICY
    ]
    advertisement = route.paths[0].path.advertisement
    wants_one = route.steps[-1].policy is None and (absent or not advertisement.attributes.colors)
    if not (absent or wants_one):
        return {}
    colors, next_hop = {key.color for key in absent}, advertisement.next_hop
    received = _received(engine, colors, next_hop)
    found = list(_for_these_keys(engine, absent, received))
    omitted = 0
    if wants_one and next_hop:
        tried = {step.policy for step in route.steps}
        related = (key for key in engine.policy_keys if _is_related(key, colors, next_hop))
        others = _others({*received, *related} - tried, colors, next_hop)
        for mismatch, keys in others.items():
            omitted += max(len(keys) - MOST_OF_A_KIND, 0)
            for *_, key in nsmallest(MOST_OF_A_KIND, keys):
                reason = _difference(mismatch, key, next_hop, bool(colors))
                if key not in engine.policy_keys and (unusable := _why_unusable(engine, received[key])):
                    reason += f"; besides, {unusable[0]}"
                found.append(_NearMiss(mismatch, key, reason))
        if absent and not found:
            found += _missing_family(engine, afi_of(next_hop))
    entries = [
        {"mismatch": mismatch.value, **(policy_identity(key) if key else {}), "reason": printable(reason)}
        for mismatch, key, reason in found
    ]
    return present({"near-miss": entries, "omitted-near-misses": omitted or None})


def _is_related(policy: PolicyKey | PolicyNlri, colors: set[int], next_hop: IPAddress | None) -> bool:
    return policy.color in colors or policy.endpoint == next_hop


def _received(
    engine: StateView, colors: set[int], next_hop: IPAddress | None
) -> dict[PolicyKey, list[PolicyNlri]]:
    """The advertisements of these colours or this endpoint that have led to no policy."""
    received: dict[PolicyKey, list[PolicyNlri]] = {}
    for nlri in (nlri for afi in (Afi.IPV4, Afi.IPV6) for nlri in engine.advertised(afi)):
        is_related = _is_related(nlri, colors, next_hop)
        if is_related and (key := PolicyKey(nlri.color, nlri.endpoint)) not in engine.policy_keys:
            received.setdefault(key, []).append(nlri)
    return received


def _why_unusable(engine: StateView, received: list[PolicyNlri]) -> list[Reason]:
    """Each reason once. A reflector may send a path for each of a thousand other headends."""
    states = filter(None, map(engine.advertisement, nsmallest(MOST_OF_A_KIND, received)))
    return list(dict.fromkeys(filter(None, (each.unusable or each.paths[0].not_best for each in states))))


def _for_these_keys(
    engine: StateView, absent: list[PolicyKey], received: dict[PolicyKey, list[PolicyNlri]]
) -> Iterator[_NearMiss]:
    for key in absent:
        for reason in _why_unusable(engine, received.get(key, [])):
            mismatch = Mismatch.TARGET if reason.code is ReasonCode.OTHER_HEADEND else Mismatch.UNUSABLE
            yield _NearMiss(mismatch, key, f"it was received, but {reason}")
    refused = {
        (PolicyKey(nlri.color, nlri.endpoint), peer.address): refusal.detail
        for peer in engine.peers()
        for _, refusal in peer.latest_refusals
        for nlri in refusal.subjects
        if isinstance(nlri, PolicyNlri)
    }
    for (key, sender), detail in refused.items():
        if key in absent:
            yield _NearMiss(Mismatch.REFUSED, key, f"an UPDATE for it from {sender} was refused: {detail}")


def _others(
    keys: set[PolicyKey], colors: set[int], next_hop: IPAddress
) -> dict[Mismatch, list[tuple[int, PolicyKey]]]:
    """By what differs, each after its distance from what the route asks for."""
    others: dict[Mismatch, list[tuple[int, PolicyKey]]] = {
        mismatch: [] for mismatch in (Mismatch.COLOR, Mismatch.ENDPOINT, Mismatch.FAMILY)
    }
    for key in keys:
        if key.endpoint == next_hop:
            others[Mismatch.COLOR].append((min((abs(key.color - each) for each in colors), default=0), key))
        else:
            mismatch = Mismatch.ENDPOINT if key.endpoint.version == next_hop.version else Mismatch.FAMILY
            distance = 0 if key.endpoint.is_unspecified else int(key.endpoint) ^ int(next_hop)
            others[mismatch].append((distance, key))
    return others


def _difference(mismatch: Mismatch, key: PolicyKey, next_hop: IPAddress, is_colored: bool) -> str:
    if mismatch is Mismatch.COLOR:
        return f"it leads to the next hop, but the route has {'another' if is_colored else 'no'} color"
    if key.endpoint.is_unspecified:
        return "it has the color, but a null endpoint takes only routes whose CO bits are 01 or 10"
    if mismatch is Mismatch.ENDPOINT:
        return f"it has the color, but the route's next hop is {next_hop}"
    return f"it has the color, but its endpoint is IPv{key.endpoint.version} and the next hop is {next_hop}"


def _missing_family(engine: StateView, afi: Afi) -> Iterator[_NearMiss]:
    family = Family.IPV4_SR_POLICY if afi is Afi.IPV4 else Family.IPV6_SR_POLICY
    states = [peer.families[family] for peer in engine.peers() if family in peer.families]
    if all(state.disabled for state in states):
        cause = "it was disabled after a malformed UPDATE" if states else "no session has negotiated it"
        yield _NearMiss(Mismatch.FAMILY, None, f"no policy can arrive in the family {family}: {cause}")

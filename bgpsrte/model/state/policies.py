"""The policies and segment lists of ietf-sr-policy, with what our module adds to them.

What an operator configured is merged in later.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from ipaddress import IPv6Address
from typing import cast

from bgpsrte.dataplane.interface import Counts, KernelState, Traffic
from bgpsrte.engine.candidate import ON_DEMAND_KEY, ProtocolOrigin
from bgpsrte.engine.forwarding import ListKey, PolicyKey
from bgpsrte.engine.intent import ComputedPath, Intent, constraints, objective
from bgpsrte.engine.reasons import ReasonCode
from bgpsrte.engine.state import CandidatePathState, ListLiveness, PolicyState
from bgpsrte.engine.view import MOST_SAMPLED
from bgpsrte.model.rfc7951 import STATUS, Json
from bgpsrte.model.state.nodes import Entries, in_order, keyed
from bgpsrte.model.state.routes import prefix_name
from bgpsrte.model.state.segments import details, policy_segment, segments
from bgpsrte.model.state.source import StateSource, status_of
from bgpsrte.model.state.values import (
    POLICY_TYPES,
    UINT32_MAX,
    address,
    date_and_time,
    fitted,
    ietf_sid,
    kernel_status,
    members,
    null_label_policy,
    numbered,
    optional_text,
    parse_policy,
    plain_sid,
    policy_identity,
    policy_order,
    present,
    share,
)
from bgpsrte.wire.sr_policy import Sid, plane_of

SAMPLE_SIZE = 10

_BINDING_STATES = {
    KernelState.PROGRAMMED: "PROGRAMMED",
    KernelState.DRY_RUN: "PROGRAMMED",
    KernelState.PENDING: "ALLOC-PENDING",
    KernelState.REFUSED: "CONFLICT",
}


def segment_routing(source: StateSource) -> Json:
    entries = keyed(lambda: source.engine.policy_keys, policy_order, partial(_policy, source), parse_policy)
    return {
        "traffic-engineering": {
            "attributes": {"segment-lists": {"segment-list": _segment_lists(source)}},
            "policies": {"policy": entries},
        }
    }


def protocol_origin(origin: ProtocolOrigin) -> str:
    return f"{POLICY_TYPES}:protocol-origin-type-{origin.name.lower()}"


def _list_names(key: PolicyKey, candidate: CandidatePathState) -> Sequence[str]:
    """A signalled list has no name, so it gets one from its NLRI and its position."""
    path = candidate.path
    if path.key.origin is not ProtocolOrigin.BGP:
        return path.list_names
    stem = f"bgp-{key.color}-{address(key.endpoint)}-{path.key.discriminator}"
    return [f"{stem}-{number}" for number in range(1, len(path.segment_lists) + 1)]


def _segment_lists(source: StateSource) -> Entries:
    def of_policy(key: PolicyKey) -> Iterator[Json]:
        if (policy := source.engine.policy(key)) is None:
            return
        for candidate in policy.candidate_paths:
            if candidate.path.key.origin is ProtocolOrigin.BGP:
                names = _list_names(key, candidate)
                for name, listed in zip(names, candidate.path.segment_lists, strict=True):
                    yield {"name": name} | segments(listed, policy_segment)

    def find(name: str) -> Json | None:
        _, color, endpoint, _, _ = name.split("-")
        return next((each for each in of_policy(parse_policy(color, endpoint)) if each["name"] == name), None)

    return Entries(lambda: in_order(source.engine.policy_keys, policy_order, of_policy), find)


def _policy(source: StateSource, key: PolicyKey) -> Json | None:
    if (policy := source.engine.policy(key)) is None:
        return None
    paths = [_candidate(policy, each, source.counters) for each in policy.candidate_paths]
    return policy_identity(key) | present(
        {
            "name": policy.name,
            "admin-state": "UP" if policy.enabled else "DOWN",
            "priority": policy.priority,
            "oper-state": "UP" if policy.up else "DOWN",
            "transition-count": policy.transitions & UINT32_MAX,
            "up-time": date_and_time(policy.up_time),
            "down-time": date_and_time(policy.down_time),
            "binding-sid": _binding(source, policy),
            "counters": _counters(source.counters.get(key)),
            "candidate-paths": present({"candidate-path": paths}),
            STATUS: policy_status(source, policy),
        }
    )


def _counters(traffic: Traffic | None) -> Json | None:
    return traffic and {"pkts": str(traffic.packets), "octets": str(traffic.octets)}


def policy_status(source: StateSource, policy: PolicyState, *, any_sample: bool = False) -> Json:
    bindings = [
        {"sid": plain_sid(sid), "dynamic": policy.binding_is_dynamic}
        | kernel_status(status_of(source.dataplane.binding_status, sid))
        for sid in policy.binding_sids
    ]
    sample = []
    if any_sample or policy.routes <= MOST_SAMPLED:
        sample = source.engine.sample_prefixes(policy.key, SAMPLE_SIZE, or_any=any_sample)
    return present(
        {
            "down-reason": optional_text(policy.down_reason),
            "dropping": policy.dropping,
            "on-demand": policy.on_demand,
            "steering-disabled": policy.steering_disabled,
            "binding-sid": bindings,
            "alert": [
                present({"sid": plain_sid(s), "reason": optional_text(why)}) for s, why in policy.alerts
            ],
            "routes": policy.routes,
            "sample-route": [prefix_name(*each) for each in sample],
        }
    )


def _requested(sids: Sequence[Sid]) -> Json:
    return present({"dataplane": plane_of(sids[0]).value, "value": ietf_sid(sids[0])}) if sids else {}


def _binding(source: StateSource, policy: PolicyState) -> Json:
    """The model has room for one: the first that the policy holds, else the first that it cannot have."""
    if not policy.binding_sids:
        refused = [sid for sid, _ in policy.alerts if sid is not None]
        return _requested(refused) | ({"oper-state": "CONFLICT"} if policy.alerts else {})
    sid = policy.binding_sids[0]
    entry: Json = {"dataplane": plane_of(sid).value} if policy.binding_is_dynamic else _requested([sid])
    if isinstance(sid, IPv6Address):
        entry["srv6"] = {"sid-behavior": "ietf-srv6-types:End.B6.Encaps"}
    return entry | {
        "alloc-mode": "dynamic" if policy.binding_is_dynamic else "explicit",
        "allocated-sid": ietf_sid(sid),
        "oper-state": _BINDING_STATES[status_of(source.dataplane.binding_status, sid).state],
    }


def _candidate(policy: PolicyState, candidate: CandidatePathState, counts: Counts) -> Json:
    path, reason = candidate.path, _non_selection_reason(candidate)
    return present(
        {
            "protocol-origin": protocol_origin(path.key.origin),
            "originator-asn": path.key.originator_asn,
            "originator-node-address": address(IPv6Address(path.key.originator_address)),
            "discriminator": path.key.discriminator,
            "preference": path.preference,
            "name": path.name,
            "drop-upon-invalid": path.drop_upon_invalid or None,
            "binding-sid": _requested(path.binding.sids),
            **(_dynamic(candidate, path.intent) if path.intent else _explicit(policy, candidate)),
            "is-best-candidate-path": candidate.best,
            "non-selection-reason": reason and f"{POLICY_TYPES}:candidate-path-not-selected-{reason}",
            "is-active": candidate.active,
            "is-valid": candidate.valid,
            "forwarding-paths": _forwarding_paths(policy, candidate),
            STATUS: candidate_status(policy, candidate, counts),
        }
    )


def candidate_status(policy: PolicyState, candidate: CandidatePathState, counts: Counts) -> Json:
    path, valid = candidate.path, [each for each in candidate.lists if not each.problem]
    source = "on-demand" if path.key == ON_DEMAND_KEY else "bgp" if candidate.peer else "configuration"
    return present(
        {
            "source": source,
            "type": "dynamic" if path.intent else "composite" if path.constituents else "explicit",
            "neighbor": address(candidate.peer),
            "stale": candidate.stale,
            "reason": None
            if candidate.active
            else optional_text(candidate.not_selected or policy.down_reason),
            "priority": path.priority,
            "enlp": null_label_policy(path.enlp),
            "binding-sid": list(map(plain_sid, candidate.binding.sids)),
            "specified-bsid-only": candidate.binding.specified_only,
            # A flow may take any valid list, so the least counts.
            "path-mtu": min(
                filter(None, (each.given and each.given.path_mtu for each in valid)), default=None
            ),
            "objective": path.intent and objective(path.intent),
            "constraint": path.intent and list(constraints(path.intent)),
            "segment-list": numbered(_lists(policy, candidate, counts)),
            "computed": candidate.computed and path.intent and _computed(candidate.computed, path.intent),
        }
    )


def _lists(policy: PolicyState, candidate: CandidatePathState, counts: Counts) -> Iterator[Json]:
    names, lists = _list_names(policy.key, candidate), candidate.lists
    total = sum(each.weight for each in lists if not each.problem)
    for index, (each, weight) in enumerate(zip(lists, fitted([it.weight for it in lists]), strict=True)):
        yield present(
            {
                "name": names[index] if names else None if each.color is None else f"color {each.color}",
                "valid": each.problem is None,
                "reason": optional_text(each.problem),
                "weight": weight,
                "share": None if each.problem else share(each.weight, total),
                **(details(each.given) if each.given else {}),
                "sid": None if None in each.sids else list(map(plain_sid, each.sids)),
                "liveness": each.liveness and _liveness(each.liveness),
                "counters": _counters(counts.get(ListKey(policy.key, cast("tuple[Sid, ...]", each.sids)))),
                "compressed-sid": list(map(plain_sid, each.compressed_sids)),
                "leg": members(each.members),
            }
        )


def _liveness(probed: ListLiveness) -> Json:
    entry = {
        "state": probed.state.value,
        "since": date_and_time(probed.since),
        "restore-time": date_and_time(probed.restore_at),
        "failures": probed.failures & UINT32_MAX,
        **probed.timing._asdict(),
    }
    if measured := probed.measurement:
        entry |= {
            "sent": str(measured.sent),
            "lost": str(measured.lost),
            "loss": str(round(100.0 * measured.loss, 2)),
            "delay": measured.delay,
            "min-delay": measured.least_delay,
            "max-delay": measured.most_delay,
            "jitter": measured.jitter,
        }
    return present(entry)


def _non_selection_reason(candidate: CandidatePathState) -> str | None:
    """The model has no identity for a path or a policy that is shut down."""
    reason = candidate.not_selected
    if reason is None or reason.code is ReasonCode.ADMIN_DOWN:
        return None
    if candidate.valid or candidate.binding_is_at_fault:
        return "not-best" if candidate.valid else "invalid-binding-sid"
    return "empty-segment-list" if reason.code is ReasonCode.EMPTY_LIST else "no-valid-segment-list"


def _explicit(policy: PolicyState, candidate: CandidatePathState) -> Json:
    lists = [
        {"name-ref": name, "weight": each.weight, "is-valid": each.problem is None}
        for name, each in zip(_list_names(policy.key, candidate), candidate.lists, strict=False)
    ]
    return {"segment-lists": present({"segment-list": lists})}


def _dynamic(candidate: CandidatePathState, intent: Intent) -> Json:
    computed = candidate.computed
    margin = computed and {"computed-value": min(computed.metric, UINT32_MAX)}
    reserved = computed.reserved if computed else 0
    bandwidth = {"requested": intent.bandwidth, "reserved": reserved} if intent.bandwidth else None
    return {
        "segment-list": {
            "segment-list-dataplane-type": intent.plane.value,
            "is-valid": any(each.problem is None for each in candidate.lists),
        },
        "optimization-objectives": {
            "minimize-metric": present({"metric-type": intent.metric.value, "margin": margin})
        },
        "constraints": present({"bandwidth": bandwidth}),
    }


def _computed(computed: ComputedPath, intent: Intent) -> Json:
    links = [
        present(
            {
                "local": link.local,
                "remote": link.remote,
                "local-address": list(map(address, link.local_addresses)),
                "local-interface": link.local_interface,
            }
        )
        for link in computed.links
    ]
    return present(
        {"metric-type": intent.metric.value, "metric": min(computed.metric, UINT32_MAX), "link": links}
    )


def _forwarding_paths(policy: PolicyState, candidate: CandidatePathState) -> Json:
    """The backup's are numbered after the active path's, so that a number names one in the whole policy."""
    if not (group := candidate.members):
        return {}
    first_backup = 1 + sum(len(each.members) for each in policy.candidate_paths if each.active)
    protected = candidate.active and any(each.backup for each in policy.candidate_paths)
    protection: Json = {}
    if any(each.liveness for each in candidate.lists):
        protection = {"is-protected": protected, "is-pure-backup": candidate.backup}
        protection["backup-path-id"] = first_backup if protected else None
    paths: list[Json] = []
    for member, weight in zip(group, fitted([each.weight for each in group]), strict=True):
        labels = numbered(present({"label": ietf_sid(label)}) for label in member.labels)
        sids = numbered({"sid": ietf_sid(sid)} for sid in member.sids)
        path = {
            "path-id": len(paths) + (first_backup if candidate.backup else 1),
            "next-hop-address": address(member.gateway),
            "interface": optional_text(member.interface),
            "sid-list": present({"labels": labels, "sids": sids}),
            **protection,
            "weight": weight,
        }
        paths.append(present(path))
    return present({"forwarding-path": paths})

"""The BGP instance of ietf-bgp: its neighbours, and the SR Policy NLRI and policies of ietf-bgp-srte."""

from functools import partial
from ipaddress import ip_address

from bgpsrte.engine.candidate import CandidatePath
from bgpsrte.engine.forwarding import PolicyKey
from bgpsrte.engine.state import AdvertisementState, FamilyState, LastError, PeerState
from bgpsrte.model.rfc7951 import INSTANCE, ROUTE_FAMILIES, STATUS, Json
from bgpsrte.model.state.nodes import Entries, LazyEntry, keyed
from bgpsrte.model.state.routes import bgp_path, path_keys, routes
from bgpsrte.model.state.segments import bgp_segment, details, segments, signalled_list, weight_of
from bgpsrte.model.state.source import StateSource
from bgpsrte.model.state.values import (
    address,
    address_order,
    date_and_time,
    ietf_sid,
    null_label_policy,
    numbered,
    optional_text,
    parse_policy,
    plain_sid,
    policy_order,
    present,
)
from bgpsrte.wire.family import Afi, Family, Safi, afi_of
from bgpsrte.wire.sr_policy import PolicyNlri
from bgpsrte.wire.update import Refusal

_BGP = "ietf-bgp:bgp"


def protocol(source: StateSource) -> LazyEntry:
    speaker = {
        "as": source.engine.local_as or 0,
        "identifier": address(source.engine.router_id),
        "afi-safis": lambda: {"afi-safi": _families(source)},
        "ietf-bgp-srte:segment-routing": lambda: _segment_routing(source),
    }
    instance = {"global": present(speaker), "neighbors": {"neighbor": _neighbors(source)}}
    return LazyEntry({"type": _BGP, "name": INSTANCE, _BGP: instance})


def _families(source: StateSource) -> list[Json]:
    """Those that some session has negotiated, or that stale paths are left of."""
    peers = source.engine.peers()
    used = {family for peer in peers if peer.session for family in peer.session.negotiated.families}
    return [
        _family(source, family) for family in Family if family in used and family is not Family.LINK_STATE
    ]


def _family(source: StateSource, family: Family) -> LazyEntry:
    if family.safi is Safi.SR_POLICY:
        identity = f"ietf-bgp-srte:{family.afi.name}_SRPOLICY"
        member = f"ietf-bgp-srte:{family.afi.name.lower()}-srpolicy"
        content = {"explicit-policies": {"sr-policy": _explicit_policies(source, family.afi)}}
        return LazyEntry({"afi-safi-name": identity, "enabled": True, member: content})
    name = ROUTE_FAMILIES[family]
    content = {"ietf-bgp-srte:routes": {"route": routes(source, family)}}
    return LazyEntry({"afi-safi-name": f"ietf-bgp-types:{name}", "enabled": True, name: content})


def _segment_routing(source: StateSource) -> Json:
    engine = source.engine
    colors = sorted(template.color for template in engine.config.policy.on_demand.templates)
    installed = keyed(
        lambda: engine.on_demand_policies,
        policy_order,
        lambda key: _policy_keys(key) if key in engine.on_demand_policies else None,
        parse_policy,
    )
    return {
        "on-demand-policies": {
            "authorized-colors": {"colors": [{"color": color} for color in colors]},
            "installed-policies": {"sr-policy": installed},
        },
        "policy-state": {
            "sr-policy": keyed(
                lambda: engine.policy_keys, policy_order, partial(_policy_state, source), parse_policy
            )
        },
    }


def _policy_keys(key: PolicyKey) -> Json:
    return {"color": key.color, "end-point": address(key.endpoint)}


def _policy_state(source: StateSource, key: PolicyKey) -> Json | None:
    if (policy := source.engine.policy(key)) is None:
        return None
    return _policy_keys(key) | present(
        {
            "policy-state": "UP" if policy.up else "DOWN",
            "binding-sid": ietf_sid(source.engine.binding_sid(key)),
            "steering-disabled": [None] if policy.steering_disabled else None,
            "ref-count": policy.routes,
        }
    )


def _explicit_policies(source: StateSource, afi: Afi) -> Entries:
    return keyed(
        lambda: source.engine.advertised(afi),
        lambda nlri: (nlri.color, int(nlri.endpoint), nlri.distinguisher),
        lambda nlri: (
            _advertisement(source.engine.advertisement(nlri)) if afi_of(nlri.endpoint) is afi else None
        ),
        lambda distinguisher, color, endpoint: PolicyNlri(
            int(distinguisher), int(color), ip_address(endpoint)
        ),
    )


def advertisement_status(received: AdvertisementState) -> Json:
    path, tlv = received.candidate_path, received.paths[0].advertisement.attributes.sr_policy
    return present(
        {
            "unusable-reason": optional_text(received.unusable),
            "policy-name": path.policy_name,
            "candidate-path-name": path.name,
            "priority": path.priority,
            "enlp": null_label_policy(path.enlp),
            "binding-sid": list(map(plain_sid, path.binding.sids)),
            **(details(tlv) if tlv else {}),
            "segment-list": numbered(map(signalled_list, path.segment_lists)),
            "path": [path_keys(each) | bgp_path(each) for each in received.paths],
        }
    )


def _advertisement(received: AdvertisementState | None) -> Json | None:
    if received is None:
        return None
    nlri, path = received.nlri, received.candidate_path
    first_of_weight = {weight_of(each): each for each in reversed(path.segment_lists)}
    lists = [
        {"weight": weight} | segments(each, bgp_segment) for weight, each in sorted(first_of_weight.items())
    ]
    return present(
        {
            "distinguisher": nlri.distinguisher,
            "color": nlri.color,
            "end-point": address(nlri.endpoint),
            "preference": path.preference,
            "explicit-binding-sid": _binding(path),
            "usable": received.unusable is None,
            "registered": received.registered,
            "segment-lists": present({"segment-list": lists}),
            STATUS: advertisement_status(received),
        }
    )


def _binding(path: CandidatePath) -> Json | None:
    sids, strict = path.binding.sids, path.binding.specified_only
    if not (sids or strict or path.drop_upon_invalid):
        return None
    first = ietf_sid(sids[0]) if sids else None
    return present({"binding-sid": first, "strict": strict, "drop-on-invalid": path.drop_upon_invalid})


def _neighbors(source: StateSource) -> Entries:
    engine = source.engine
    return keyed(
        lambda: engine.peer_addresses, address_order, lambda key: _neighbor(engine.peer(key)), ip_address
    )


def refusal(time: float, refused: Refusal) -> Json:
    return present(
        {
            "time": date_and_time(time),
            "cause": refused.cause.value,
            "action": str(refused.action),
            "family": optional_text(refused.family),
            "nlri": optional_text(refused.nlri),
            "reason": optional_text(refused.detail),
        }
    )


def _neighbor(peer: PeerState | None) -> Json | None:
    if peer is None:
        return None
    known = peer.session if peer.established else peer.neighbor or peer.session
    status = {
        "router-id": address(peer.session.peer_id) if peer.session else None,
        "since": date_and_time(peer.since),
        "down-reason": optional_text(peer.down_reason),
        "description": optional_text(peer.neighbor.description or None) if peer.neighbor else None,
        "last-error": _last_error(peer.last_error) if peer.last_error else None,
        "updates": str(peer.updates),
        "family": [_family_status(*item) for item in peer.families.items()],
        "refused": [{"cause": cause.value, "count": str(n)} for cause, n in sorted(peer.refused.items())],
        "latest-refusal": [refusal(*each) for each in peer.latest_refusals],
    }
    return present(
        {
            "remote-address": address(peer.address),
            "peer-as": known.peer_as if known else None,
            "enabled": peer.enabled,
            "session-state": peer.state.value,
            STATUS: present(status),
        }
    )


def _last_error(error: LastError) -> Json:
    return {"time": date_and_time(error.time), "cause": error.cause.value, "reason": error.detail}


def _family_status(family: Family, state: FamilyState) -> Json:
    return present(
        {
            "name": str(family),
            "paths": state.paths,
            "add-path": state.add_path,
            "end-of-rib": state.end_of_rib,
            "disabled": state.disabled,
            "stale-until": date_and_time(state.stale_until),
        }
    )

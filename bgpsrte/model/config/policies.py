"""Reads local policies: their segment lists, binding SIDs, candidate paths and constraints."""

import re
from collections.abc import Sequence
from ipaddress import IPv6Network

from bgpsrte.engine.candidate import (
    ON_DEMAND_KEY,
    BindingRequest,
    CandidateKey,
    CandidatePath,
    Constituent,
    ProtocolOrigin,
)
from bgpsrte.engine.forwarding import PolicyKey
from bgpsrte.engine.intent import (
    AddressRule,
    Association,
    Bound,
    Disjointness,
    Intent,
    Margin,
    Metric,
    Protection,
)
from bgpsrte.engine.settings import BindingRules, LocalPolicy, Locator
from bgpsrte.model.config.nodes import ConfigNode
from bgpsrte.model.config.sids import read_behavior, read_own_sid, read_range, read_sid, read_structure
from bgpsrte.model.config.topology import LinkNames
from bgpsrte.wire.sr_policy import Enlp, Plane, Segment, SegmentList, SegmentType, SidStructure, plane_of
from bgpsrte.wire.srv6 import OPAQUE

_LOCAL = "ietf-sr-policy-types:protocol-origin-type-local"


def read_enlp(parent: ConfigNode, leaf: str) -> Enlp | None:
    return Enlp[parent[leaf].upper()] if leaf in parent else None


class PolicyReader:
    def __init__(self, engineering: ConfigNode, headend: ConfigNode, names: LinkNames) -> None:
        self._names = names
        self._lists = _segment_lists(engineering / "attributes")
        self.rules = _binding_rules(engineering / "attributes", headend)
        self.policies = tuple(map(self._policy, (engineering / "policies").entries("policy")))

    def _policy(self, entry: ConfigNode) -> LocalPolicy:
        key = PolicyKey(entry["color"], entry.address("endpoint"))
        entry.get("description")
        return LocalPolicy(
            key,
            tuple(self._path(path, key) for path in (entry / "candidate-paths").entries("candidate-path")),
            name=entry.name() if "name" in entry else None,
            enabled=entry["admin-state"] == "UP",
            # Left to its default, the priority is the one that the paths signal (RFC 9256 2.12).
            priority=entry.given("priority"),
            binding=_binding(entry, self.rules.locators),
            enlp=read_enlp(entry, "bgpsrte:enlp"),
            steering_disabled=entry.get("bgpsrte:steering-disabled", False),
        )

    def _path(self, entry: ConfigNode, policy: PolicyKey) -> CandidatePath:
        entry.get("description")
        lists = (entry / "segment-lists").entries("segment-list")
        dynamic = entry / "segment-list"
        plane = Plane(dynamic["segment-list-dataplane-type"]) if dynamic else None
        return CandidatePath(
            _key(entry),
            entry["preference"],
            tuple(SegmentList(self._lists[each["name-ref"]], each["weight"]) for each in lists),
            _binding(entry, self.rules.locators),
            drop_upon_invalid=entry.get("drop-upon-invalid", False),
            enlp=read_enlp(entry, "bgpsrte:enlp"),
            priority=entry.get("bgpsrte:priority"),
            name=entry.name() if "name" in entry else None,
            list_names=tuple(each["name-ref"] for each in lists),
            intent=read_intent(entry, plane, self._names) if plane else None,
            constituents=_constituents(entry, policy),
            enabled=entry.get("admin-state", True),
        )


def _key(entry: ConfigNode) -> CandidateKey:
    if entry["protocol-origin"] != _LOCAL:
        entry.refuse(f"the origin of a configured path is {_LOCAL}", "protocol-origin")
    originator = int(entry.address("originator-node-address"))
    key = CandidateKey(ProtocolOrigin.LOCAL, entry["originator-asn"], originator, entry["discriminator"])
    if key == ON_DEMAND_KEY:
        entry.refuse("this key is the on-demand path's: choose another discriminator", "discriminator")
    return key


def _constituents(entry: ConfigNode, policy: PolicyKey) -> tuple[Constituent, ...]:
    parts = (entry / "constituent-policies").entries("constituent-policy")
    for part in parts:
        if part["color"] == policy.color:
            part.refuse("a composite path cannot name its own policy's colour")  # RFC 9256 2.2
    if parts and "bgpsrte:enlp" in entry:
        entry.refuse("a composite path takes the ENLP of each constituent's path", "bgpsrte:enlp")
    return tuple(Constituent(part["color"], part["weight"]) for part in parts)


_SIGNALLED_NAME = re.compile(r"bgp-\d+-[\da-f.:]+-\d+-\d+")
_CONTAINERS = {Plane.MPLS: "sr-mpls", Plane.SRV6: "srv6"}


def _segment_lists(attributes: ConfigNode) -> dict[str, tuple[Segment, ...]]:
    lists = {}
    for named in (attributes / "segment-lists").entries("segment-list"):
        entries = sorted((named / "segments").entries("segment"), key=lambda entry: entry["index"])
        segments = lists[named.name()] = tuple(map(_segment, entries))
        if _SIGNALLED_NAME.fullmatch(named.name()):
            named.refuse("names of the form bgp-COLOR-ENDPOINT-DISTINGUISHER-N belong to signalled lists")
        if len({segment.type.plane for segment in segments}) > 1:
            named.refuse("the list mixes SR-MPLS and SRv6 segments")  # RFC 9256 5.1
    return lists


def _segment(entry: ConfigNode) -> Segment:
    kind = SegmentType[entry["type"][-1]]
    for other in SegmentType:
        if other is not kind and f"Type-{other.name}" in entry / _CONTAINERS[other.plane]:
            cause = f"Type-{other.name} contradicts the segment's type, which is {kind.name}"
            _descriptor(entry, other).refuse(cause)
    segment = _described(kind, _descriptor(entry, kind))._replace(verify=entry["validate"])
    if "bgpsrte:sid" in entry:
        if segment.sid is not None:
            entry.refuse(f"the SID of type {kind.name} is its value", "bgpsrte:sid")
        sid = read_sid(entry, "bgpsrte:sid")
        if plane_of(sid) is not kind.plane:
            entry.refuse(f"type {kind.name} takes an {kind.plane} SID", "bgpsrte:sid")
        segment = segment._replace(sid=sid)
    if "bgpsrte:preferred-behavior" in entry:
        if kind is not SegmentType.I:
            entry.refuse("only type I has End SIDs to choose from", "bgpsrte:preferred-behavior")
        behavior = read_behavior(entry, "bgpsrte:preferred-behavior")
        segment = segment._replace(structure=SidStructure(behavior, 0, 0, 0, 0))
    return segment


def _descriptor(entry: ConfigNode, kind: SegmentType) -> ConfigNode:
    return entry / _CONTAINERS[kind.plane] / f"Type-{kind.name}"


def _described(kind: SegmentType, fields: ConfigNode) -> Segment:
    if not kind.descriptor:
        structure = _structure(fields) if kind.plane is Plane.SRV6 else None
        return Segment(kind, read_sid(fields, "value"), structure=structure)
    descriptor = {
        part: fields[part.leaf] if part.kind is int else fields.address(part.leaf)
        for part in kind.descriptor
        if not part.optional or part.leaf in fields
    }
    return Segment(kind, algorithm=fields.get("algorithm") if kind.names_node else None).with_descriptor(
        descriptor
    )


def _structure(fields: ConfigNode) -> SidStructure | None:
    """From the nodes of our module, or from their deprecated twins in ietf-sr-policy."""
    found = set()
    for module in ("", "bgpsrte:"):
        behavior, structure = f"{module}sid-behavior", fields / f"{module}sid-structure"
        if structure or behavior in fields:
            code = read_behavior(fields, behavior) if behavior in fields else OPAQUE
            found.add(read_structure(structure, code))
    if len(found) > 1:
        fields.refuse(
            "sid-behavior and sid-structure differ from bgpsrte:sid-behavior and bgpsrte:sid-structure"
        )
    return found.pop() if found else None


_BEHAVIOR = "ietf-srv6-types:End.B6.Encaps"


def _binding_rules(attributes: ConfigNode, headend: ConfigNode) -> BindingRules:
    entries = sorted(attributes.entries("explicit-binding-sid-rules"), key=lambda entry: entry["index"])
    rules = {entry["rule"] for entry in entries}
    labels = read_range(headend / "binding-sids" / "dynamic-labels")
    return BindingRules(
        enforce_srlb="enforce-srlb" in rules,
        fallback_dynamic="fallback-dynamic" in rules,
        always_dynamic=(headend / "binding-sids")["always-dynamic"],
        dynamic_labels=range(labels.lower, labels.upper + 1),
        locators=_locators(headend),
    )


def _locators(headend: ConfigNode) -> tuple[Locator, ...]:
    locators: list[Locator] = []
    for entry in headend.entries("locator"):
        prefix, bits = IPv6Network(entry.prefix()), entry["function-length"]
        if prefix.prefixlen + bits > 128:
            entry.refuse(f"{prefix} leaves {128 - prefix.prefixlen} bits, and a function takes {bits}")
        if other := next((each for each in locators if each.prefix.overlaps(prefix)), None):
            entry.refuse(f"{prefix} overlaps locator {other.name}, {other.prefix}")
        locators.append(Locator(entry.name(), prefix, bits))
    return tuple(locators)


def _binding(owner: ConfigNode, locators: Sequence[Locator]) -> BindingRequest:
    """A data plane or a locator without a value asks for a dynamic SID."""
    binding = owner / "binding-sid"
    srv6 = binding / "srv6"
    sids = (read_own_sid(binding, "value"),) if "value" in binding else ()
    planes = {plane_of(sid) for sid in sids}
    if "dataplane" in binding:
        planes.add(Plane(binding["dataplane"]))
    if srv6:
        planes.add(Plane.SRV6)
    if len(planes) > 1:
        binding.refuse("dataplane, value and srv6 disagree on whether this is a label or an SRv6 SID")
    if srv6.get("sid-behavior", _BEHAVIOR) != _BEHAVIOR:
        srv6.refuse("an SRv6 binding SID is always End.B6.Encaps", "sid-behavior")
    if (name := srv6.get("locator-name")) is not None:
        locator = next((each for each in locators if each.name == name), None)
        if locator is None:
            srv6.refuse_reference("locator-name", "locator", name, [each.name for each in locators])
        if sids and sids[0] not in locator.prefix:
            binding.refuse(f"{sids[0]} is outside locator {name}, {locator.prefix}", "value")
    dynamic = planes.pop() if planes and not sids else None
    if dynamic is Plane.SRV6 and not locators:
        binding.refuse("a dynamic SRv6 binding SID needs a locator in /bgpsrte:headend/locator")
    specified_only = binding.get("bgpsrte:specified-only", False)
    if dynamic and specified_only:
        binding.refuse("specified-only contradicts a dynamic binding SID: give a value")
    return BindingRequest(sids, specified_only, dynamic, name)


_ADDRESS_FILTERS = ("exclude", "include-any", "include-all")


def read_intent(path: ConfigNode, plane: Plane, names: LinkNames) -> Intent:
    objective = path / "optimization-objectives" / "minimize-metric"
    margin = objective / "margin"
    constraints = path / "constraints"
    bound = constraints / "upper-bounds" / "cumulative-metric"
    rules = constraints / "segment-rules"
    disjoint = constraints / "disjoint-path"
    return Intent(
        plane,
        Metric(objective.get("metric-type", Metric.IGP)),
        Margin(margin["value"], margin.get("type") == "relative") if margin else Margin(),
        names.rule(constraints, "affinity"),
        names.rule(constraints, "srlg"),
        AddressRule(*(frozenset((constraints / "ip-address").addresses(leaf)) for leaf in _ADDRESS_FILTERS)),
        Bound(Metric(bound["metric-type"]), bound["value"]) if bound else None,
        _max_sids(constraints),
        rules.get("sid-algorithm"),
        Protection(rules.get("sid-protection-eligibility", Protection.PROTECTED_PREFERRED)),
        _association(disjoint) if disjoint else None,
        _disjointness(disjoint),
        (constraints / "bandwidth").get("requested", 0),
    )


def _max_sids(constraints: ConfigNode) -> int | None:
    limits: list[int] = []
    for parent in (constraints, constraints / "upper-bounds"):
        if "max-sids" in parent:
            if parent["max-sids"] == 0:
                parent.refuse("a path has at least one SID", "max-sids")
            limits.append(parent["max-sids"])
    return min(limits, default=None)


def _association(disjoint: ConfigNode) -> Association:
    return Association(
        disjoint["association-group-id"],
        disjoint.optional_address("association-source"),
        disjoint.get("association-extended-id", "").lower(),
    )


def _disjointness(disjoint: ConfigNode) -> Disjointness:
    kinds = Disjointness(0)
    for bit in disjoint.get("disjointness-type", "link").split():
        kinds |= Disjointness[bit.upper()]
    if not kinds:
        disjoint.refuse("name at least one of node, link and srlg", "disjointness-type")
    return kinds

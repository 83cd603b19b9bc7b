"""Resolves one next hop: onto a policy (RFC 9256 8.4, 8.8), or else through the underlay or a BGP route.

`Resolver.steps` is the one description of steering. The engine takes its last step, and `explain` also prints
the failures before it. Recursion reads the RIB's paths, never another next hop's stored result, so a cycle
cannot keep itself alive and the order of arrival does not matter.
"""

from collections.abc import Iterable, Iterator
from ipaddress import IPv4Address, IPv6Address, IPv6Network
from typing import NamedTuple

from bgpsrte.engine.dependencies import Query
from bgpsrte.engine.forwarding import ListKey, Member, PolicyKey, Service, with_service
from bgpsrte.engine.nexthop.addresses import TrackedAddresses
from bgpsrte.engine.nexthop.colors import ColorIndex, PolicyClass
from bgpsrte.engine.nexthop.resolution import (
    Drop,
    Forward,
    MatchKind,
    NextHopKey,
    Resolution,
    SteeringStep,
    Unresolved,
)
from bgpsrte.engine.policy.policy import Branch, Policy
from bgpsrte.engine.policy.reachability import Exits, Reachability
from bgpsrte.engine.policy.segment_list import ResolvedList, spread, too_deep
from bgpsrte.engine.policy.table import PolicyTable
from bgpsrte.engine.reasons import Reason, ReasonCode
from bgpsrte.engine.refusals import KernelRefusals
from bgpsrte.engine.rib.path import Path, Usability, best_of, equally_good
from bgpsrte.engine.settings import SteeringConfig
from bgpsrte.wire.csid import csid_of
from bgpsrte.wire.family import Afi, IPAddress, Prefix, Safi, afi_of, unpack_prefix
from bgpsrte.wire.sr_policy import IMPLICIT_NULL, IPV4_EXPLICIT_NULL, IPV6_EXPLICIT_NULL, Enlp, Plane
from bgpsrte.wire.srv6 import transposed
from bgpsrte.wire.update import Color

NULL_ENDPOINTS: dict[int, IPAddress] = {4: IPv4Address(0), 6: IPv6Address(0)}
MOST_RECURSIVE_PATHS = 256
"""How many paths of covering routes one resolution examines. A peer could nest them without end."""

_USUAL_LOCATOR = 64
_BY_NEXT_HOP = MatchKind.NEXT_HOP
"""Python 3.11 is slow to find a member in its enumeration."""
_NO_POLICY = Unresolved(Reason(ReasonCode.NO_POLICY, "no such policy"))
_NO_OTHER_POLICY = Unresolved(Reason(ReasonCode.NO_POLICY, "no other policy has this color"))
_COLOR_DISABLED = Unresolved(Reason(ReasonCode.STEERING_DISABLED, "steering is disabled for this color"))
_POLICY_DISABLED = Unresolved(Reason(ReasonCode.STEERING_DISABLED, "steering is disabled for this policy"))
_DROPS_LAST = Unresolved(Reason(ReasonCode.POLICY_DOWN, "the policy drops, so the valid ones go first"))


def next_hop_key(path: Path, *, exact_sid: bool = False) -> NextHopKey | Reason:
    """A path's key, or why it can never carry traffic."""
    advertisement, address = path.advertisement, path.advertisement.next_hop
    if advertisement.ineligible:
        return Reason(ReasonCode.INELIGIBLE, advertisement.ineligible.detail)
    labels, locator, is_vpn = 0, None, advertisement.rd is not None
    csid = None
    if (sid := advertisement.service_sid) and (service := advertisement.attributes.service):
        length = service.structure.block + service.structure.node if service.structure else _USUAL_LOCATOR
        if service.transposition_length:
            length = min(length, service.transposition_offset)
        locator = IPv6Network((sid, length if is_vpn and not exact_sid else 128), strict=False)
        csid = csid_of(sid, service.structure)
        # The transposed bits differ from route to route, so the SID must do without them.
        if service.transposition_length and not csid_of(transposed(service, 0), service.structure):
            csid = None
        if csid and csid.start > length:
            csid = None
    elif advertisement.labels:
        labels = len(advertisement.labels) - advertisement.labels.count(IMPLICIT_NULL)
    if is_vpn and not labels and not locator:
        return Reason(ReasonCode.INELIGIBLE, "a VPN route needs a service label or SID")
    colors = advertisement.attributes.colors
    if len(colors) > 1 or (colors and colors[0].color_only == 3):
        # CO 11 counts as 00 (RFC 9830 3). Of a repeated colour, the widest search stands.
        widest = dict(sorted((value, bits % 3) for value, bits in colors))
        colors = tuple(Color(*item) for item in reversed(widest.items()))
    link = None
    if isinstance(address, IPv6Address) and address.is_link_local:
        link = path.session.interface or path.session.peer
    return NextHopKey(advertisement.family.afi, address, colors, labels, locator, link, csid)


class ResolverInputs(NamedTuple):
    config: SteeringConfig
    policies: PolicyTable
    colors: ColorIndex
    network: Reachability
    addresses: TrackedAddresses
    refusals: KernelRefusals

    def policy_state(self, key: PolicyKey) -> tuple[Policy, object] | None:
        """A policy, with all of it that a resolution depends on."""
        if (policy := self.policies.by_key.get(key)) is None:
            return None
        return policy, (policy.branches, policy.dropping and (policy.plane,), policy.local)


class Resolver:
    """For one resolution. With `explaining` it also tries the policies that are known to be down."""

    def __init__(self, inputs: ResolverInputs, query: Query, *, explaining: bool = False) -> None:
        self._inputs, self._config, self._network = inputs, inputs.config, inputs.network
        self._query = query
        self._explaining = explaining
        self._resolving: list[IPAddress] = []
        """The addresses whose covering routes are being examined, outermost first."""
        self._paths_left = MOST_RECURSIVE_PATHS
        self.needs_exact_sid = False
        """The underlay does not route all of the key's locator alike, so the result is not to be used."""

    def steps(self, key: NextHopKey) -> list[SteeringStep]:
        """Every step that is tried, up to the one that is taken."""
        steps = []
        for color in key.colors:
            for step in self._steps_of_color(key, color):
                steps.append(step)
                if not isinstance(step.resolution, Unresolved):
                    return steps
        return [*steps, SteeringStep(MatchKind.FALLBACK, None, None, self._fall_back(key))]

    def by_color(self, key: NextHopKey, color: Color) -> SteeringStep:
        """The step that this one colour takes, or else the first that it tried."""
        tried = []
        for step in self._steps_of_color(key, color):
            if not step.problem:
                return step
            tried.append(step)
        return tried[0]._replace(policy=PolicyKey(color.value, key.address))

    def is_alive(self, key: NextHopKey) -> bool:
        """Whether the next hop is reachable without any policy of its own."""
        known = self._query(self._network.is_adjacent_or_host, self._scoped(key))
        return known or isinstance(self._fall_back(key), Forward)

    def metric(self, key: NextHopKey, resolution: Resolution) -> int:
        """The interior cost, for best-path selection."""
        own = self._query(self._network.metric, self._scoped(key))
        return resolution.metric if isinstance(resolution, Forward) and resolution.via else own

    def _steps_of_color(self, key: NextHopKey, color: Color) -> Iterable[SteeringStep]:
        if color.value in self._config.disabled_colors:
            return [SteeringStep(MatchKind.NEXT_HOP, color, None, _COLOR_DISABLED)]
        if color.color_only:
            return self._color_only_steps(key, color)
        name = PolicyKey(color.value, key.address)
        return [SteeringStep(_BY_NEXT_HOP, color, name, self._onto(name, key))]

    def _color_only_steps(self, key: NextHopKey, color: Color) -> Iterator[SteeringStep]:
        """Each is tried only when it is asked for."""
        versions = (4, 6) if key.address.version == 4 else (6, 4)
        named = {PolicyKey(color.value, key.address): MatchKind.NEXT_HOP}
        for version in versions:
            named.setdefault(PolicyKey(color.value, NULL_ENDPOINTS[version]), MatchKind.NULL_ENDPOINT)
        drop: SteeringStep | None = None
        for name, match in named.items():
            step = SteeringStep(match, color, name, self._onto(name, key))
            if color.color_only == 2 and isinstance(step.resolution, Drop):
                # Any valid policy of the colour goes before the first that drops.
                drop, step = drop or step, step._replace(resolution=_DROPS_LAST)
            yield step
        if color.color_only != 2:
            return
        others = 0
        for dropping in (False, True):
            if dropping and drop:
                yield drop
            for name in self._any_endpoint(color.value, versions, key.plane, dropping):
                if name not in named:
                    others += 1
                    resolution = self._onto(name, key)
                    waits = isinstance(resolution, Drop) and not dropping
                    yield SteeringStep(
                        MatchKind.ANY_ENDPOINT, color, name, _DROPS_LAST if waits else resolution
                    )
        if not others:
            yield SteeringStep(MatchKind.ANY_ENDPOINT, color, None, _NO_OTHER_POLICY)

    def _any_endpoint(
        self, color: int, versions: tuple[int, int], plane: Plane | None, dropping: bool
    ) -> Iterator[PolicyKey]:
        for version in versions:
            if self._explaining and not dropping:
                names = self._inputs.policies.by_key
                yield from sorted(n for n in names if n.color == color and n.endpoint.version == version)
                continue
            wanted, name = PolicyClass(color, version, dropping, plane), None
            while name := self._query(self._inputs.colors.next_after, (wanted, name), color):
                yield name

    def _onto(self, name: PolicyKey, key: NextHopKey) -> Resolution:
        if not (state := self._query(self._inputs.policy_state, name, name)):
            return _NO_POLICY
        policy = state[0]
        if policy.local and policy.local.steering_disabled:
            return _POLICY_DISABLED
        if policy.dropping:
            problem = _other_plane(key, policy.plane) or self._query(self._network.lacks, None)
            return Unresolved(problem) if problem else Drop(name)
        if not policy.branches:
            return Unresolved(Reason(ReasonCode.POLICY_DOWN, f"the policy is down: {policy.down_reason}"))
        usable, failed = [], []
        for branch in policy.branches:
            if not isinstance(result := self._onto_list(policy, branch, key), Forward):
                failed.append(result)
            elif len(policy.branches) == len(result.members) == 1 and not result.via:
                return result
            else:
                usable.append((branch.weight, result.members))
        return Forward(spread(usable)) if usable else failed[0]

    def _onto_list(self, policy: Policy, branch: Branch, key: NextHopKey) -> Forward | Unresolved:
        resolved = branch.list
        null: tuple[int, ...] = ()
        if (key.labels or key.locator) and (clash := _other_plane(key, resolved.plane)):
            return Unresolved(clash)
        if not key.labels and isinstance(resolved.sids[0], int):
            null = self._explicit_null(policy, branch, key.afi)
        if (key.labels or null or not resolved.exits) and resolved.unlabelled:
            result = self._toward(policy.key.endpoint if resolved.exits else self._scoped(key), key, null)
            if isinstance(result, Forward):
                listed = ListKey(policy.key, resolved.sids)
                members = (
                    it._replace(mtu=resolved.mtu or it.mtu, counted_as=listed) for it in result.members
                )
                return result._replace(members=tuple(members))
            return result
        return self._fit(resolved, key, null, policy.key)

    def _explicit_null(self, policy: Policy, branch: Branch, afi: Afi) -> tuple[int, ...]:
        """RFC 9830 2.4.5 and RFC 9256 4.1."""
        enlp = (policy.local.enlp if policy.local else None) or branch.enlp
        if enlp is None and not branch.list.unlabelled:
            enlp = self._config.enlp or (Enlp.IPV6 if policy.key.endpoint.version == 4 else None)
        if enlp is None:
            return ()
        own, label = (Enlp.IPV4, IPV4_EXPLICIT_NULL) if afi is Afi.IPV4 else (Enlp.IPV6, IPV6_EXPLICIT_NULL)
        return (label,) if enlp in (own, Enlp.BOTH) and branch.list.sids[-1] != label else ()

    def _fall_back(self, key: NextHopKey) -> Forward | Unresolved:
        """Toward the next hop, or toward the service SID (RFC 9252 5)."""
        if key.locator and key.locator.prefixlen < 128:
            is_split = self._query(self._network.has_more_specifics, key.locator)
            self.needs_exact_sid |= is_split
        result = self._toward(key.sid or self._scoped(key), key, ())
        refused = self._inputs.refusals.reason((key, result))
        return Unresolved(refused) if refused else result

    def _scoped(self, key: NextHopKey) -> IPAddress:
        """A link-local address gets its interface as its zone."""
        if (link := key.link) is None:
            return key.address
        zone = link if isinstance(link, str) else self._query(self._network.interface_of, link)
        return IPv6Address(f"{key.address}%{zone}") if zone and "%" not in zone else key.address

    def _toward(self, address: IPAddress, key: NextHopKey, null: tuple[int, ...]) -> Forward | Unresolved:
        """By the underlay, unless a BGP route is more specific or alone has labels."""
        exits: Exits
        if key.sid:
            exits = self._query(self._network.srv6_sid, key.sid)
        else:
            look_up = self._network.label_switched_path if key.labels or null else self._network.address
            exits = self._query(look_up, address)
        if isinstance(exits, Reason):
            own: Forward | Unresolved = Unresolved(exits)
        else:
            own = self._fit(ResolvedList(1, (key.sid or IMPLICIT_NULL,), None, exits), key, null)
        if len(self._resolving) >= self._config.recursion_depth:
            return own
        for prefix, covering in self._query(self._inputs.addresses.covering_routes, address, address):
            paths = [path for path in covering if self._may_resolve(path, prefix, address, key, null, exits)]
            if paths and (found := self._through(address, prefix, paths, key, null)):
                if isinstance(found, Forward) or isinstance(own, Unresolved):
                    own = found
                if isinstance(found, Forward):
                    break
        return own

    def _may_resolve(
        self,
        path: Path,
        prefix: Prefix,
        address: IPAddress,
        key: NextHopKey,
        null: tuple[int, ...],
        exits: Exits,
    ) -> bool:
        underlay, length = self._network.underlay, prefix[0]
        # A summary's labels end at the router that summarises (RFC 4364 5).
        is_lsp = length == address.max_prefixlen and path.advertisement.family.safi is Safi.LABELED
        if underlay.assumed:
            return is_lsp and not key.sid
        if not isinstance(exits, Reason) and any(hop.reaches(address) for hop, _ in exits):
            return False
        if key.labels or null:
            return is_lsp and isinstance(exits, Reason) and not path.advertisement.service_sid
        if key.locator and length > key.locator.prefixlen:
            return False
        if length:
            return length > self._query(underlay.matched_length, address)
        return self._config.resolve_via_default and isinstance(exits, Reason)

    def _through(
        self,
        address: IPAddress,
        prefix: Prefix,
        paths: list[Path],
        key: NextHopKey,
        null: tuple[int, ...],
    ) -> Forward | Unresolved | None:
        """By the best of a covering route's paths that resolve in turn. None if they all lead back."""
        network = unpack_prefix(afi_of(address), prefix)
        results: dict[Path, Forward] = {}
        problem = None
        self._resolving.append(address)
        # What their own next-hop entries have found is not read.
        given = {path: path.rank(prefix)._replace(usability=Usability.USABLE, metric=0) for path in paths}
        for path in sorted(paths, key=given.__getitem__)[: self._paths_left]:
            self._paths_left = max(self._paths_left - 1, 0)
            result = self._by_path(path, path.service(prefix), key, null)
            if isinstance(result, Forward):
                results[path] = result
            elif result and not problem:
                text = f"{address} is covered by BGP route {network}, but {result.reason}"
                problem = Unresolved(result.reason._replace(text=text))
        self._resolving.pop()
        if not results:
            return problem
        ranks = {path: given[path]._replace(metric=result.metric) for path, result in results.items()}
        best = results[chosen := best_of(ranks)]
        tied = [results[path] for path in equally_good(ranks, chosen)]
        equals = list(dict.fromkeys(each.members for each in tied if each.metric == best.metric))
        members = spread([(1, each) for each in equals[: self._config.maximum_paths]])
        return Forward(members, (network, *best.via), best.metric)

    def _by_path(
        self, path: Path, service: Service, key: NextHopKey, null: tuple[int, ...]
    ) -> Forward | Unresolved | None:
        inner = next_hop_key(path)
        if isinstance(inner, Reason):
            return Unresolved(inner)
        if inner.address in self._resolving or inner.sid in self._resolving:
            return None
        if inner.locator and (key.sid or inner.afi is not key.afi):
            return None  # Its service SID decapsulates, and expects its own family.
        if key.sid:
            return self._sid_by_path(inner, key.sid)
        inner = inner._replace(afi=key.afi, labels=inner.labels + len(null) + key.labels)
        result = self.steps(inner)[-1].resolution
        if isinstance(result, Drop):
            return Unresolved(Reason(ReasonCode.POLICY_DOWN, f"policy {result.policy} drops it"))
        if isinstance(result, Unresolved):
            return result
        members = (
            with_service(member, service + null)._replace(service=range(key.labels))
            for member in result.members
        )
        return Forward(tuple(members), result.via, self.metric(inner, result))

    def _sid_by_path(self, inner: NextHopKey, sid: IPv6Address) -> Forward | Unresolved | None:
        """A locator's route may be steered onto an SRv6 policy, which then carries the service SID too."""
        if not inner.labels:
            step = self.steps(onto := inner._replace(locator=IPv6Network(sid)))[-1]
            if step.policy and isinstance(step.resolution, Forward):
                return step.resolution._replace(metric=self.metric(onto, step.resolution))
        # Otherwise the kernel routes the SID, by this very route.
        step = self.steps(inner)[-1]
        if lack := self._query(self._network.lacks, Plane.SRV6):
            return Unresolved(lack)
        if not isinstance(step.resolution, Forward):
            return step.resolution if isinstance(step.resolution, Unresolved) else None
        if (self._config.steered_only and not step.policy) or any(member.sids for member in step.members):
            return None
        reduced = self._inputs.policies.config.reduced_encapsulation
        members = [
            Member(member.weight, member.gateway, member.interface, (), (), reduced, range(1))
            for member in step.members
        ]
        return Forward(spread([(1, members)]), step.resolution.via, self.metric(inner, step.resolution))

    def _fit(
        self, resolved: ResolvedList, key: NextHopKey, null: tuple[int, ...], policy: PolicyKey | None = None
    ) -> Forward | Unresolved:
        reduced, depth = self._inputs.policies.config.reduced_encapsulation, key.depth
        if key.csid and key.sid and resolved.takes(key.sid, key.csid):
            members = [
                member._replace(service=range(1), container=resolved.container)
                for member in resolved.members(reduced=reduced, policy=policy)
            ]
        else:
            members = resolved.members(null, depth, reduced=reduced, policy=policy)
        if not members:
            return Unresolved(too_deep([resolved], len(null) + depth))
        if not depth and key.afi is Afi.IPV6 and not self._network.underlay.assumed:
            # Linux has no IPv6 route through an IPv4 gateway.
            gateway = members[0].gateway
            members = [
                member
                for member in members
                if member.labels or member.sids or not isinstance(member.gateway, IPv4Address)
            ]
            if not members:
                text = f"IPv6 needs a label, such as explicit null, to reach IPv4 neighbour {gateway}"
                return Unresolved(Reason(ReasonCode.UNSUPPORTED, text))
        return Forward(spread([(1, members)]))


def _other_plane(key: NextHopKey, plane: Plane | None) -> Reason | None:
    if key.plane is None or plane is None or key.plane is plane:
        return None
    return Reason(ReasonCode.OTHER_PLANE, f"the service is {key.plane} and the policy {plane}")

"""The next-hop table. Paths with equal keys share one entry, and are resolved together.

A policy change therefore costs the same for ten routes or a million: it replaces the groups of the entries
that the policy serves. Routes are touched only when an entry's rank changes, or it gains or loses its group.
"""

from collections.abc import Hashable, Iterable, Iterator
from functools import partial
from itertools import count
from operator import attrgetter

from bgpsrte.engine.dependencies import Dependencies, untracked
from bgpsrte.engine.forwarding import Changes, Group, PolicyKey
from bgpsrte.engine.nexthop.flows import Flows
from bgpsrte.engine.nexthop.resolution import Drop, NextHopKey, SteeringChange, SteeringStep
from bgpsrte.engine.nexthop.resolver import Resolver, ResolverInputs, next_hop_key
from bgpsrte.engine.policy.on_demand import OnDemand
from bgpsrte.engine.policy.policy import Policy
from bgpsrte.engine.reasons import Reason
from bgpsrte.engine.rib.path import USABLE, Path, Usability
from bgpsrte.engine.rib.rib import Rib
from bgpsrte.engine.settings import SteeringConfig


class NextHop:
    __slots__ = ("forwarded", "group", "id", "key", "metric", "paths", "policy", "step", "usability")

    def __init__(self, number: int, key: NextHopKey) -> None:
        self.id = number
        """Also the id of its group."""
        self.key = key
        self.paths: set[Path] = set()
        self.forwarded = 0
        """How many of them are `Path.forwarded`."""
        self.step: SteeringStep | None = None
        """The step that was taken, or else the fall-back that failed. None until it is first resolved."""
        self.policy: PolicyKey | None = None
        """That of the step."""
        self.usability = USABLE
        self.metric = 0
        self.group: Group | None = None
        """What the data plane was last told."""

    @property
    def routes(self) -> int:
        """How many best paths it carries."""
        return sum(path.best_for for path in self.paths)

    def rank(self, path: Path) -> None:
        path.unusable = self.step.problem if self.step else None
        path.usability, path.metric = self.usability, self.metric


class NextHopTable:
    def __init__(self, inputs: ResolverInputs, rib: Rib, on_demand: OnDemand) -> None:
        self.inputs = inputs
        self.by_id: dict[int, NextHop] = {}
        self.group_ids = count(1)
        self.flows = Flows(self.group_ids, Dependencies(inputs.addresses.count))
        self.notices: list[SteeringChange] = []
        self.version = 0
        """Rises whenever a policy or a resolution may have changed."""
        self._rib = rib
        self._on_demand = on_demand
        self._by_key: dict[NextHopKey, NextHop] = {}
        self._dependencies: Dependencies[NextHop] = Dependencies(inputs.addresses.count)
        self._marked: set[NextHop] = set()

    def steered_by(self, policy: PolicyKey) -> Iterable[NextHop]:
        return [each for each in self._dependencies.dependents(policy) if each.policy == policy]

    def trace(self, next_hop: NextHop) -> list[SteeringStep]:
        """Every step that its routes try, up to the one that they take."""
        return Resolver(self.inputs, untracked, explaining=True).steps(next_hop.key)

    def add(self, path: Path, *, exact_sid: bool = False) -> None:
        """Gives a new route's path its entry and its rank."""
        key = next_hop_key(path, exact_sid=exact_sid)
        if isinstance(key, Reason):
            path.unusable, path.usability = key, Usability.UNUSABLE
            return
        if (next_hop := self._by_key.get(key)) is None:
            next_hop = self._by_key[key] = NextHop(next(self.group_ids), key)
            self.by_id[next_hop.id] = next_hop
            self._marked.add(next_hop)
        next_hop.paths.add(path)
        path.next_hop_id = next_hop.id
        next_hop.rank(path)
        self.reimport(path)

    def reimport(self, path: Path) -> None:
        if next_hop := self.by_id.get(path.next_hop_id):
            self._set_forwarded(next_hop, path, bool(path.imports) or path.advertisement.rd is None)

    def remove_emptied(self, changes: Changes) -> None:
        """Lets go of the paths that have lost their last NLRI."""
        while self._rib.emptied:
            self._remove(self._rib.emptied.pop(), changes)

    def _remove(self, path: Path, changes: Changes) -> None:
        if (next_hop := self.by_id.get(path.next_hop_id)) is None:
            return
        self._set_forwarded(next_hop, path, False)
        next_hop.paths.remove(path)
        if not next_hop.paths:
            del self._by_key[next_hop.key], self.by_id[next_hop.id]
            next_hop.step = next_hop.policy = None
            self._dependencies.forget(next_hop)
            self._marked.discard(next_hop)
            self.flows.release_classes(next_hop.id, changes)
            if next_hop.group:
                changes.released.append(next_hop.id)

    def _set_forwarded(self, next_hop: NextHop, path: Path, forwarded: bool) -> None:
        had_any = next_hop.forwarded > 0
        next_hop.forwarded += forwarded - path.forwarded
        path.forwarded = forwarded
        if had_any != (next_hop.forwarded > 0):
            self._marked.add(next_hop)
            if self._on_demand.templates:
                for key in self._demand_of(next_hop):
                    self._on_demand.count(key, -1 if had_any else 1)

    def demand(self) -> Iterator[PolicyKey]:
        """The on-demand policies that routes ask for, once for each next hop, and those of flow rules."""
        yield from (key for each in self.by_id.values() if each.forwarded for key in self._demand_of(each))
        ruled = filter(None, (rule.policy for rule in self.flows.config.rules))
        yield from (key for key in ruled if key.color in self._on_demand.templates)

    def _demand_of(self, next_hop: NextHop) -> Iterator[PolicyKey]:
        """Only the policies that its routes could use."""
        key = next_hop.key
        for color in (*dict(key.colors), *self.flows.class_colors(key)):
            template = self._on_demand.templates.get(color)
            usable = template and key.plane in (None, template.intent.plane) and not key.link
            if usable and color not in self.inputs.config.disabled_colors:
                yield PolicyKey(color, key.address)

    def configure(self, config: SteeringConfig) -> None:
        """Whatever has changed of the whole configuration, every entry is resolved again."""
        self.inputs = self.inputs._replace(config=config)
        self._marked.update(self.by_id.values())
        self.flows.configure(config.flows)

    def mark(self, number: int) -> None:
        if next_hop := self.by_id.get(number):
            self._marked.add(next_hop)

    def recheck(self, topic: Hashable = None) -> None:
        """The network has changed, or else this policy, this colour or the routes that cover this address."""
        self._marked |= self._dependencies.recheck(topic)
        if self.flows.rules:
            self.flows.marked |= self.flows.dependencies.recheck(topic)

    def refuse(self, next_hop: NextHop, cause: Reason, now: float) -> None:
        """The kernel has refused its group."""
        step = next_hop.step
        if step and step.policy:
            self.inputs.policies.refuse(step.policy, cause, now)
        elif step and step.members:
            self.inputs.refusals.add(next_hop.id, (next_hop.key, step.resolution), cause, now)
            self._marked.add(next_hop)

    def settle(self, policies: Iterable[Policy], changes: Changes) -> list[NextHop]:
        """Takes the policies that were selected again. Returns the entries whose group has changed."""
        colors = set()
        for policy in policies:
            self.inputs.colors.update(policy)
            self.recheck(policy.key)
            colors.add(policy.key.color)
            self.version += 1
        for color in colors:
            self.recheck(color)
        changed: list[NextHop] = []
        while True:
            for address in self.inputs.addresses.take_touched():
                self.recheck(address)
            if self.flows.marked:
                self.flows.settle_rules(self.inputs, changes)
            if not self._marked:
                return changed
            self.version += 1
            marked, self._marked = sorted(self._marked, key=attrgetter("id")), set()
            changed += [each for each in marked if self._resolve(each, changes)]

    def _resolve(self, next_hop: NextHop, changes: Changes) -> bool:
        self._dependencies.forget(next_hop)
        resolver, key = Resolver(self.inputs, partial(self._dependencies.query, next_hop)), next_hop.key
        _, _, policy, resolution = step = resolver.steps(key)[-1]
        problem, members, usability = step.problem, step.members, USABLE
        if problem:
            usability = Usability.UNUSABLE
        elif isinstance(resolution, Drop) and not resolver.is_alive(key):
            usability = Usability.DROPS
        metric = resolver.metric(key, resolution)
        if resolver.needs_exact_sid:
            self._split(next_hop, changes)
            return False

        group = None
        if not problem and next_hop.forwarded and (policy or not self.inputs.config.steered_only):
            group = Group(next_hop.id, key.afi, members, policy, key.depth > 0)
        before, installed = next_hop.step, next_hop.group
        next_hop.step, next_hop.policy, next_hop.group = step, policy, group
        changed = group != installed
        if changed and group:
            changes.groups.append(group)
        elif changed:
            changes.released.append(next_hop.id)

        reranked = usability is not next_hop.usability or metric != next_hop.metric
        next_hop.usability, next_hop.metric = usability, metric
        resteered = before is not None and (before.policy, bool(before.members)) != (policy, bool(members))
        # A new entry's routes are all about to be reported anyway.
        rerouted = before is not None and bool(installed) != bool(group)
        reclassed = self.flows.resolve_classes(next_hop.id, key, group, resolver, changes)
        if reclassed or (resteered and self.inputs.config.maximum_paths > 1):
            rerouted = True
        if reranked or rerouted or problem != (before and before.problem):
            for path in next_hop.paths:
                next_hop.rank(path)
                if reranked:
                    self._rib.tables.rerank(path)
                if rerouted:
                    self._rib.tables.report(path)
        if resteered:
            self.notices.append(SteeringChange(key, step, next_hop.routes))
        return changed

    def _split(self, next_hop: NextHop, changes: Changes) -> None:
        """Moves its routes to an entry for each service SID."""
        for path in list(next_hop.paths):
            self._rib.split_by_label(path, partial(self.add, exact_sid=True))
        self.remove_emptied(changes)

"""All policies. A change only marks a policy; `settle` selects for the marked ones and reports what differs.

One policy's selection can mark others, through a binding SID or a composite path. What is reported
is the difference between the state before and the state at rest, never a step in between.
"""

from collections.abc import Callable, Container, Hashable, Iterable, Mapping
from dataclasses import dataclass
from operator import attrgetter

from bgpsrte.engine.candidate import CandidatePath
from bgpsrte.engine.dependencies import Dependencies
from bgpsrte.engine.forwarding import Binding, Changes, PolicyKey
from bgpsrte.engine.policy.binding import BindingSids, BsidUser
from bgpsrte.engine.policy.liveness import Liveness
from bgpsrte.engine.policy.notices import (
    ActivePathChange,
    BindingMismatch,
    BindingUnavailable,
    OperStateChange,
    PolicyNotice,
    SegmentsChange,
)
from bgpsrte.engine.policy.policy import Alert, Branch, Candidate, Policy
from bgpsrte.engine.policy.reachability import Reachability
from bgpsrte.engine.policy.validation import Validator
from bgpsrte.engine.reasons import Reason, ReasonCode
from bgpsrte.engine.refusals import KernelRefusals
from bgpsrte.engine.settings import PolicyConfig
from bgpsrte.engine.topology.computer import PathComputer
from bgpsrte.wire.sr_policy import Sid

PATHS_PER_STEP = 100
"""How many dynamic paths one step computes before UPDATEs get their turn again."""
_ORDER = attrgetter("order")


@dataclass(slots=True)
class _Before:
    """A policy as it was at the start of a `settle`."""

    active: CandidatePath | None
    branches: tuple[Branch, ...]
    dropping: bool
    bindings: tuple[Binding, ...]
    alerts: tuple[Alert, ...]


class PolicyTable:
    def __init__(
        self,
        network: Reachability,
        computer: PathComputer,
        stored: Mapping[PolicyKey, Sid],
        refusals: KernelRefusals,
        on_use: Callable[[Hashable, int], None],
    ) -> None:
        """`stored` holds an earlier run's dynamic binding SIDs. For `on_use` see `Dependencies`."""
        self.config = PolicyConfig()
        self.by_key: dict[PolicyKey, Policy] = {}
        self.notices: list[PolicyNotice] = []
        self._marked: set[Policy] = set()
        self.binding_sids = BindingSids(network, stored, self.mark)
        self.liveness = Liveness()
        self._computer = computer
        self._refusals = refusals
        self._validator = Validator(network, computer, self.by_key, refusals, Dependencies(on_use))
        self._parents: dict[PolicyKey, set[Policy]] = {}
        """The policies whose composite paths name a key."""
        self._arrived: list[Candidate] = []
        self._binding_faults: Mapping[Sid, Reason] = {}

    def configure(self, config: PolicyConfig) -> None:
        before, self.config = self.config, config
        self.liveness.configure(config)
        self.binding_sids.rules, self.binding_sids.reduced = config.binding, config.reduced_encapsulation
        self._validator.compress_sids = config.compress_sids
        self.binding_sids.respecify(
            (sid for local in before.policies for sid in local.binding.sids),
            (sid for local in config.policies for sid in local.binding.sids),
        )
        wanted = {local.key: local for local in config.policies}
        for local in before.policies:
            kept = {path.key for path in wanted[local.key].candidate_paths} if local.key in wanted else set()
            for path in local.candidate_paths:
                if path.key not in kept:
                    self.set_path(local.key, path.key, None)
            self.by_key[local.key].local = None
        self._parents = {}
        specified = {local.key: local.binding.sids for local in before.policies}
        for local in config.policies:
            policy = self._open(local.key)
            policy.local = local
            if local.binding.sids != specified.get(local.key, ()):
                self._arrived += (c for c in policy.candidates.values() if not c.path.binding.sids)
            for path in local.candidate_paths:
                self.set_path(local.key, path.key, path)
                for color, _ in path.constituents:
                    self._parents.setdefault(PolicyKey(color, local.key.endpoint), set()).add(policy)
        concerned = [self.by_key[local.key] for local in before.policies + config.policies]
        if before._replace(policies=()) != config._replace(policies=()):
            concerned = list(self.by_key.values())
        for policy in concerned:
            policy.unvalidated.update(dict.fromkeys(policy.candidates.values()))
            self._marked.add(policy)

    def set_path(self, key: PolicyKey, slot: Hashable, path: CandidatePath | None) -> None:
        policy = self._open(key) if path else self.by_key.get(key)
        if policy is None:
            return
        old = policy.candidates.get(slot)
        if (old.path if old else None) == path:
            return
        before, after = old.path.binding.sids if old else (), path.binding.sids if path else ()
        if before != after:
            self.binding_sids.respecify(before, after)
        # An edited dynamic path keeps its identity, and so its result until the next is computed.
        kept = old if old and path and old.path.intent and path.intent and path.enabled else None
        if old:
            policy.remove(slot)
            self.binding_sids.forget(old)
            if not kept:
                self._validator.discard(old)
        if path:
            candidate = kept or Candidate(policy, path)
            candidate.path = path
            policy.add(slot, candidate)
            if (after or policy.local) and policy.may_disagree_on_bindings and candidate.binding.sids:
                self._arrived.append(candidate)
        self._marked.add(policy)

    def mark(self, dependent: BsidUser) -> None:
        """Has the next `settle` select for a policy, or validate a path first."""
        if isinstance(dependent, Policy):
            self._marked.add(dependent)
        elif dependent.standing:
            dependent.policy.unvalidated[dependent] = None
            self._marked.add(dependent.policy)

    def recheck(self) -> None:
        """The underlay or the SID database has changed."""
        for dependent in (*self._validator.dependencies.recheck(), *self.binding_sids.recheck()):
            self.mark(dependent)

    def refuse(self, key: PolicyKey, cause: Reason, now: float) -> None:
        """The kernel has refused a group that was made from the policy's active path."""
        policy = self.by_key.get(key)
        if policy and policy.active and policy.branches:
            self._refusals.add(key, (key, policy.branches), cause, now)
            self.revalidate(key)

    def revalidate(self, key: PolicyKey) -> None:
        if policy := self.by_key.get(key):
            for candidate in policy.candidates.values():
                self.mark(candidate)

    def reselect(self, keys: Iterable[PolicyKey]) -> None:
        self._marked.update(self.by_key[key] for key in keys)

    def set_binding_faults(self, faults: Mapping[Sid, Reason]) -> None:
        for sid, _ in faults.items() ^ self._binding_faults.items():
            if (key := self.binding_sids.holders.get(sid)) in self.by_key:
                self._marked.add(self.by_key[key])
        self._binding_faults = faults

    def release_unclaimed(self) -> None:
        """Frees the remembered dynamic SIDs of policies that did not come back."""
        for key in self.binding_sids.dynamic.keys() - self.by_key.keys():
            self.binding_sids.release_dynamic(key)

    @property
    def pending(self) -> bool:
        return bool(self._marked) or self._computer.pending

    def settle(self, changes: Changes, now: float) -> list[Policy]:
        """Adds the binding SIDs' changes. Returns the policies that were selected again, or have gone."""
        if not self.pending:
            return []
        reviewed: dict[Policy, _Before] = {}
        self._review_marked(reviewed)
        if self._computer.pending:
            computed = self._computer.run(PATHS_PER_STEP)
            self._marked.update(c.policy for c in computed if isinstance(c, Candidate))
            self._review_marked(reviewed)
        self._report_mismatches()
        holders: dict[Sid, Binding | None] = {}
        for policy, before in reviewed.items():
            self._report(policy, before, now)
            if policy.bindings != before.bindings:
                for binding in before.bindings:
                    holders.setdefault(binding.sid, None)
                holders.update((binding.sid, binding) for binding in policy.bindings)
            if not policy.candidates and not policy.local:
                del self.by_key[policy.key]
                changes.ended.append(policy.key)
        changes.unbound += (sid for sid, binding in holders.items() if binding is None)
        changes.bindings += filter(None, holders.values())
        return list(reviewed)

    def _review_marked(self, reviewed: dict[Policy, _Before]) -> None:
        while self._marked:
            marked = sorted(self._marked, key=_ORDER)
            self._marked.clear()
            # Explicit lists depend on no other policy, and are resolved faster one after another.
            explicit = {c for p in marked for c in p.unvalidated if c not in p.volatile}
            for candidate in explicit:
                self._validator.validate(candidate)
            for policy in marked:
                if (before := reviewed.get(policy)) is None:
                    active = policy.active.path if policy.active else None
                    before = reviewed[policy] = _Before(
                        active, policy.branches, policy.dropping, policy.bindings, policy.alerts
                    )
                branches = policy.branches
                self._review(policy, before, explicit)
                if self._parents and policy.branches != branches:
                    self._marked.update(self._parents.get(policy.key, ()))

    def _review(self, policy: Policy, before: _Before, resolved: Container[Candidate]) -> None:
        policy.preferred = None
        if self.config.prefer_installed and before.active and not before.dropping:
            policy.preferred = policy.candidate(before.active.key)
        unvalidated, policy.unvalidated = policy.unvalidated, {}
        for candidate in policy.volatile:
            unvalidated[candidate] = None
        self._validate(policy, unvalidated, resolved)
        if (excluded := self.liveness.review(policy)) != policy.excluded:
            policy.excluded = excluded
            self._validate(policy, policy.candidates.values(), ())
        policy.select()
        alerts = self.binding_sids.bind(policy)
        if policy.binding_alerts:
            alerting = sorted(policy.binding_alerts, key=Candidate.tie_breaks, reverse=True)
            alerts[:0] = map(policy.binding_alerts.__getitem__, alerting)
        policy.fault = None
        for sid, *_ in policy.bindings:
            if fault := self._binding_faults.get(sid):
                alerts.append(
                    (sid, Reason(ReasonCode.KERNEL_REFUSED, f"the kernel refused binding SID {sid}: {fault}"))
                )
                if policy.active and policy.active.binding.specified_only:
                    policy.fault = fault
        policy.alerts = tuple(alerts)
        if not policy.candidates and not policy.local:
            self.binding_sids.release_dynamic(policy.key)

    def _validate(
        self, policy: Policy, candidates: Iterable[Candidate], resolved: Container[Candidate]
    ) -> None:
        for candidate in candidates:
            if candidate not in resolved:
                self._validator.validate(candidate)
            if candidate.binding_problem:
                policy.binding_alerts.pop(candidate, None)
                candidate.binding_problem = None
            if alert := self.binding_sids.specified_only_problem(candidate):
                policy.binding_alerts[candidate], candidate.binding_problem = alert, alert[1]
            policy.sort(candidate)

    def _report(self, policy: Policy, before: _Before, now: float) -> None:
        key, reason = policy.key, policy.why_down()
        flipped = policy.up != (reason is None)
        if flipped or reason != policy.down_reason or policy.dropping != before.dropping:
            self.notices.append(OperStateChange(key, policy.name, reason, flipped, policy.dropping))
        policy.up, policy.down_reason = reason is None, reason
        policy.transitions += flipped
        if flipped and policy.up:
            policy.up_time = now
        elif not policy.up and (flipped or policy.down_time is None):
            policy.down_time = now
        if before.active and before.branches and policy.active and policy.branches:
            if before.active.key != policy.active.path.key:
                old = policy.candidate(before.active.key)
                why = policy.why_not(old) if old else None
                self.notices.append(
                    ActivePathChange(key, policy.name, before.active, policy.active.path, why)
                )
            elif before.branches != policy.branches:
                self.notices.append(SegmentsChange(key, tuple(b.list.sids for b in policy.branches)))
        if policy.alerts:
            known = set(before.alerts)
            self.notices += [
                BindingUnavailable(key, policy.name, *it) for it in policy.alerts if it not in known
            ]

    def _report_mismatches(self) -> None:
        for candidate in dict.fromkeys(self._arrived):
            policy, wanted = candidate.policy, frozenset(candidate.binding.sids)
            if not wanted or not candidate.standing:
                continue  # It left again before it was ever validated.
            others = (c for c in policy.candidates.values() if c.binding.sids)
            if other := next((c for c in others if frozenset(c.binding.sids) != wanted), None):
                paths = (each.path._replace(binding=each.binding) for each in (other, candidate))
                self.notices.append(BindingMismatch(policy.key, *paths))
        self._arrived = []

    def _open(self, key: PolicyKey) -> Policy:
        policy = self.by_key.get(key)
        if policy is None:
            policy = self.by_key[key] = Policy(key)
        return policy

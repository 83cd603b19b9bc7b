"""Who holds which binding SID (RFC 9256 6.2). A contested SID stays with its first holder.

A policy's SIDs are always those of its active path: it does not keep an earlier path's, because
that would make the state depend on history. A dynamic SID is kept for the life of the policy.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from ipaddress import IPv6Address
from itertools import chain

from bgpsrte.engine.dependencies import Dependencies
from bgpsrte.engine.forwarding import Binding, Member, PolicyKey
from bgpsrte.engine.policy.policy import Alert, Candidate, Policy
from bgpsrte.engine.policy.reachability import Reachability
from bgpsrte.engine.policy.segment_list import spread
from bgpsrte.engine.reasons import Reason, ReasonCode
from bgpsrte.engine.settings import BindingRules
from bgpsrte.wire.sr_policy import Plane, Sid, plane_of

_MOST_OBSTACLES = 64
"""After so many free values that the kernel cannot take, the cause is not the value."""

BsidUser = Policy | Candidate
"""A policy depends on the SIDs that its active path asks for; a specified-BSID-only path on its own."""


class BindingSids:
    def __init__(
        self, network: Reachability, stored: Mapping[PolicyKey, Sid], wake: Callable[[BsidUser], None]
    ) -> None:
        self.rules = BindingRules()
        self.reduced = False
        self.dependencies: Dependencies[BsidUser] = Dependencies()
        self.holders: dict[Sid, PolicyKey] = {sid: key for key, sid in stored.items()}
        self.dynamic = dict(stored)
        self.dynamic_version = 0
        """Changes whenever `dynamic` does."""
        self._network = network
        self._wake = wake
        self._wanting: dict[Sid | None, set[BsidUser]] = {}
        """Under None, the policies that found no dynamic SID free."""
        self._wanted: dict[BsidUser, set[Sid | None]] = {}
        self._specified: Counter[Sid] = Counter()
        """How many paths and configured policies name each SID. None of these is given as a dynamic one."""
        self._next_offset: dict[Plane | str, int] = {}
        self._full: set[tuple[Plane | str, range]] = set()
        """Pools found to have nothing free, which the next policy need not search again."""
        self._sids = network.sids

    def recheck(self) -> set[BsidUser]:
        """The underlay or the SID database has changed. Returns those that it concerns."""
        woken = self.dependencies.recheck()
        if self._sids is not self._network.sids:
            self._sids = self._network.sids
            self._full.clear()
            woken.update(self._wanting.get(None, ()))
        return woken

    def forget(self, dependent: BsidUser) -> None:
        self.dependencies.forget(dependent)
        for sid in self._wanted.pop(dependent, ()):
            self._wanting[sid].remove(dependent)
            if not self._wanting[sid]:
                del self._wanting[sid]

    def respecify(self, before: Iterable[Sid], after: Iterable[Sid]) -> None:
        """A path or a configured policy names other SIDs."""
        for sid in after:
            self._specified[sid] += 1
        for sid in before:
            self._specified[sid] -= 1
            if not self._specified[sid]:
                del self._specified[sid]
                if sid not in self.holders:
                    self._full.clear()
                    for dependent in self._wanting.get(None, ()):
                        self._wake(dependent)

    def specified_only_problem(self, candidate: Candidate) -> Alert | None:
        """RFC 9256 6.2.3."""
        if candidate in self._wanted:
            self.forget(candidate)
        request = candidate.binding
        if not request.specified_only or candidate.problem:
            return None
        if not request.sids:
            return None, Reason(
                ReasonCode.BINDING_UNSPECIFIED, "specified-BSID-only, but no binding SID is specified"
            )
        for sid in request.sids:
            if reason := self._unavailable(sid, candidate, candidate):
                return sid, reason._replace(text=f"specified-BSID-only, but {reason}")
        return None

    def bind(self, policy: Policy) -> list[Alert]:
        """Gives the policy the SIDs of its active path. Returns those that it cannot have."""
        self.forget(policy)
        sids: list[Sid] = []
        alerts: list[Alert] = []
        policy.dynamic_binding = False
        if self.dynamic and not self._may_be_dynamic(policy):
            self.release_dynamic(policy.key)
        if active := policy.active:
            request = active.binding
            for sid in request.sids:
                if reason := self._unavailable(sid, active, policy):
                    alerts.append((sid, reason))
                else:
                    sids.append(sid)
            wanted = (
                self.rules.fallback_dynamic if request.sids else request.dynamic or self.rules.always_dynamic
            )
            if wanted and not sids and not request.specified_only:
                found = self._dynamic(active)
                if isinstance(found, Reason):
                    alerts.append((None, found))
                elif found is not None:
                    sids.append(found)
                    policy.dynamic_binding = True
        for binding in policy.bindings:
            if binding.sid not in sids and binding.sid != self.dynamic.get(policy.key):
                self._set_holder(binding.sid, None)
        for sid in sids:
            self._set_holder(sid, policy.key)
        policy.bindings = ()
        if active and sids:
            policy.bindings = tuple([Binding(sid, self._members(sid, active), policy.key) for sid in sids])
        return alerts

    def release_dynamic(self, key: PolicyKey) -> None:
        if (sid := self.dynamic.pop(key, None)) is not None:
            self.dynamic_version += 1
            self._set_holder(sid, None)

    def _may_be_dynamic(self, policy: Policy) -> bool:
        """Only configuration asks for a dynamic SID."""
        if self.rules.always_dynamic or self.rules.fallback_dynamic:
            return True
        local = policy.local
        return local is not None and any(
            binding.dynamic for binding in (local.binding, *(path.binding for path in local.candidate_paths))
        )

    def _members(self, sid: Sid, candidate: Candidate) -> tuple[Member, ...]:
        branches = [branch for branch in candidate.branches if branch.list.plane is plane_of(sid)]
        policy = candidate.policy.key
        members = [(each.weight, each.list.members(reduced=self.reduced, policy=policy)) for each in branches]
        return spread(members) if candidate.valid else ()

    def _unavailable(self, sid: Sid, candidate: Candidate, dependent: BsidUser) -> Reason | None:
        policy, query = candidate.policy, self.dependencies.query
        self._want(dependent, sid)
        if (holder := self.holders.get(sid, policy.key)) != policy.key:
            return Reason(ReasonCode.BINDING_TAKEN, f"binding SID {sid} is held by policy {holder}")
        if isinstance(sid, int):
            if self.rules.enforce_srlb and not query(dependent, self._network.in_srlb, sid):
                return Reason(ReasonCode.BINDING_OUTSIDE_SRLB, f"binding SID {sid} is outside the SRLB")
        elif self.rules.locators and not any(sid in locator.prefix for locator in self.rules.locators):
            return Reason(ReasonCode.BINDING_RESERVED, f"binding SID {sid} is outside every locator")
        return query(dependent, self._network.binding_obstacle, sid) or _unbridgeable(sid, candidate)

    def _dynamic(self, candidate: Candidate) -> Sid | Reason | None:
        policy, request = candidate.policy, candidate.binding
        kept = self.dynamic.get(policy.key)
        plane = request.dynamic or (candidate.branches[0].list.plane if candidate.branches else None)
        if plane is None:
            return None if kept is None else self._dynamic_obstacle(kept, candidate) or kept
        pool = self._pool(plane, request.locator)
        if isinstance(pool, Reason):
            return pool
        if kept is not None and plane_of(kept) is plane and int(kept) in pool[1]:
            obstacle = self._dynamic_obstacle(kept, candidate)
            # Where the kernel cannot take it just now, it stays the policy's. Not so once the SRGB has it.
            if not (obstacle and isinstance(kept, int) and self._network.sids.reserved(kept)):
                return obstacle or kept
        self.release_dynamic(policy.key)
        obstacles: list[Reason] = []
        for sid in () if pool in self._full else self._free(*pool):
            if (obstacle := self._dynamic_obstacle(sid, candidate)) is None:
                self._next_offset[pool[0]] = pool[1].index(int(sid)) + 1
                self.dynamic[policy.key] = sid
                self.dynamic_version += 1
                return sid
            obstacles.append(obstacle)
            if len(obstacles) == _MOST_OBSTACLES:
                break
        self._want(policy, None)
        if obstacles:
            return obstacles[0]
        self._full.add(pool)
        return Reason(ReasonCode.BINDING_EXHAUSTED, "no dynamic binding SID is free")

    def _dynamic_obstacle(self, sid: Sid, candidate: Candidate) -> Reason | None:
        obstacle = self.dependencies.query(candidate.policy, self._network.binding_obstacle, sid)
        return obstacle or _unbridgeable(sid, candidate)

    def _pool(self, plane: Plane, locator_name: str | None) -> tuple[Plane | str, range] | Reason:
        """A name for the pool, and its values as numbers."""
        if plane is Plane.MPLS:
            return plane, self.rules.dynamic_labels
        for name, prefix, function_length in self.rules.locators:
            if locator_name in (None, name):
                step = 1 << (128 - prefix.prefixlen - function_length)
                # The upper half of the functions: an IGP that shares the locator counts up from 1.
                first = int(prefix.network_address) + (step << (function_length - 1))
                return f"locator {name}", range(first, int(prefix.broadcast_address) + 1, step)
        return Reason(ReasonCode.BINDING_EXHAUSTED, "no locator is configured for a dynamic binding SID")

    def _free(self, name: Plane | str, values: range) -> Iterator[Sid]:
        """Starts after the value given last, so that a released one is not reused at once."""
        offset, sids = self._next_offset.get(name, 0), self._network.sids
        for value in chain(values[offset:], values[:offset]):
            sid = value if name is Plane.MPLS else IPv6Address(value)
            blocked = isinstance(sid, int) and (sids.in_srlb(sid) or sids.reserved(sid))
            if not blocked and sid not in self.holders and sid not in self._specified:
                yield sid

    def _want(self, dependent: BsidUser, sid: Sid | None) -> None:
        self._wanted.setdefault(dependent, set()).add(sid)
        self._wanting.setdefault(sid, set()).add(dependent)

    def _set_holder(self, sid: Sid, holder: PolicyKey | None) -> None:
        if self.holders.get(sid) == holder:
            return
        waiting = list(self._wanting.get(sid, ()))
        if holder is None:
            del self.holders[sid]
            self._full.clear()
            waiting += self._wanting.get(None, ())
        else:
            self.holders[sid] = holder
        for dependent in waiting:
            if (dependent if isinstance(dependent, Policy) else dependent.policy).key != holder:
                self._wake(dependent)


def _unbridgeable(sid: Sid, candidate: Candidate) -> Reason | None:
    if isinstance(sid, IPv6Address) and any(b.list.beneath[:1] == (sid,) for b in candidate.branches):
        return Reason(
            ReasonCode.BINDING_RESERVED, f"binding SID {sid} is the path's first SID, and would loop"
        )
    lists = [b.list.plane is plane_of(sid) and bool(b.list.exits) for b in candidate.branches]
    if not lists or any(lists):
        return None
    text = f"binding SID {sid} cannot be programmed: the path has no {plane_of(sid)} list with a next hop"
    return Reason(ReasonCode.BINDING_UNPROGRAMMABLE, text)

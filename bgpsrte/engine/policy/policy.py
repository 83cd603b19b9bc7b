"""A policy, its candidate paths, and the selection among them (RFC 9256 2.9)."""

from bisect import bisect_left, insort
from collections.abc import Hashable, Mapping
from operator import attrgetter
from typing import NamedTuple, TypeVar

from bgpsrte.engine.candidate import (
    DEFAULT_PRIORITY,
    BindingRequest,
    CandidateKey,
    CandidatePath,
    ProtocolOrigin,
)
from bgpsrte.engine.forwarding import Binding, PolicyKey
from bgpsrte.engine.intent import ComputedPath
from bgpsrte.engine.policy.segment_list import ResolvedList
from bgpsrte.engine.reasons import Reason, ReasonCode
from bgpsrte.engine.settings import LocalPolicy
from bgpsrte.wire.sr_policy import Enlp, Plane, Sid

_TIE_BREAKS = (
    "lower preference",
    "lower protocol origin",
    "the installed path is preferred",
    "higher originator",
    "higher originator",
    "lower discriminator",
)


_INVALID, _DROPS, _VALID = range(3)
_STANDING = attrgetter("standing")

Key = TypeVar("Key")
Alert = tuple[Sid | None, Reason]
NONE_EXCLUDED: Mapping[tuple[Sid, ...], Reason] = {}


class Branch(NamedTuple):
    """A valid segment list and its share of a path's traffic."""

    weight: int
    list: ResolvedList
    enlp: Enlp | None


class Candidate:
    """A candidate path, with what validation made of it."""

    __slots__ = (
        "binding_problem",
        "branches",
        "colors",
        "computed",
        "lists",
        "path",
        "policy",
        "problem",
        "standing",
    )

    def __init__(self, policy: "Policy", path: CandidatePath) -> None:
        self.policy = policy
        self.path = path
        self.standing: tuple[int, ...] = ()
        """Where it sorts in `Policy.by_standing`; empty until it is validated, and once it has left."""
        self.lists: tuple[ResolvedList, ...] = ()
        """Each explicit list; the computed list; each constituent's valid lists, or why it has none."""
        self.colors: tuple[int, ...] = ()
        """For a composite path, the constituent of each list."""
        self.branches: tuple[Branch, ...] = ()
        self.computed: ComputedPath | None = None
        self.problem: Reason | None = None
        self.binding_problem: Reason | None = None
        """Set when specified-BSID-only makes it invalid."""

    def forget_result(self) -> None:
        self.lists, self.branches, self.computed = (), (), None

    @property
    def valid(self) -> bool:
        return self.problem is None and self.binding_problem is None

    @property
    def binding(self) -> BindingRequest:
        own, local = self.path.binding, self.policy.local
        if local is None:
            return own
        request = own if own.sids or own.dynamic else local.binding
        return request._replace(specified_only=own.specified_only or local.binding.specified_only)

    @property
    def rank(self) -> tuple[int, ...]:
        """The highest wins (RFC 9256 2.9)."""
        origin, asn, address, discriminator = self.path.key
        return self.path.preference, origin, -asn, -address, discriminator

    def tie_breaks(self) -> tuple[int, ...]:
        """Its rank, with the optional step for the installed path. The parts line up with `_TIE_BREAKS`."""
        return *self.rank[:2], self is self.policy.preferred, *self.rank[2:]


class Policy:
    """Selection costs the same however many paths it has, so what it needs of them is kept current."""

    __slots__ = (
        "_binding_requests",
        "_named",
        "_planes",
        "_priorities",
        "active",
        "alerts",
        "binding_alerts",
        "bindings",
        "branches",
        "by_standing",
        "candidates",
        "down_reason",
        "down_time",
        "dropping",
        "dynamic_binding",
        "excluded",
        "fault",
        "key",
        "local",
        "place",
        "preferred",
        "transitions",
        "unvalidated",
        "up",
        "up_time",
        "volatile",
    )

    def __init__(self, key: PolicyKey) -> None:
        self.key = key
        self.place = key.endpoint.version, int(key.endpoint)
        """Where its endpoint sorts among others."""
        self.local: LocalPolicy | None = None
        self.candidates: dict[Hashable, Candidate] = {}
        """By their source's own key: the distinguisher for BGP, otherwise the `CandidateKey`."""
        self.active: Candidate | None = None
        """The selected path; while dropping, the invalid one that asks for it."""
        self.by_standing: list[Candidate] = []
        """The validated paths, the best last: valid ones beat those that drop, and those the rest."""
        self.unvalidated: dict[Candidate, None] = {}
        self.volatile: tuple[Candidate, ...] = ()
        """Dynamic and composite paths, which also depend on the rest of their policy, or on others."""
        self._priorities: dict[int, int] = {}
        self._binding_requests: dict[frozenset[Sid], int] = {}
        self._planes: dict[Plane | None, int] | None = None
        """These three count how often their paths have each value; the last, once it has been asked for."""
        self._named = 0
        self.preferred: Candidate | None = None
        """The installed path, where the last selection gave it precedence."""
        self.dropping = False
        self.branches: tuple[Branch, ...] = ()
        self.bindings: tuple[Binding, ...] = ()
        self.dynamic_binding = False
        self.alerts: tuple[Alert, ...] = ()
        """Binding SIDs that were asked for and are not available."""
        self.binding_alerts: dict[Candidate, Alert] = {}
        """Those that make a path invalid under specified-BSID-only."""
        self.excluded = NONE_EXCLUDED
        """The lists that liveness keeps out of use, by their SIDs."""
        self.fault: Reason | None = None
        """Why the kernel refused the binding SID that its active path insists on."""
        self.up = False
        self.down_reason: Reason | None = None
        self.transitions = 0
        self.up_time: float | None = None
        self.down_time: float | None = None

    def add(self, slot: Hashable, candidate: Candidate) -> None:
        self.candidates[slot] = candidate
        self.unvalidated[candidate] = None
        if candidate.path.intent or candidate.path.constituents:
            self.volatile += (candidate,)
        self._count(candidate.path, 1)

    def remove(self, slot: Hashable) -> None:
        candidate = self.candidates.pop(slot)
        self.unvalidated.pop(candidate, None)
        self.binding_alerts.pop(candidate, None)
        if self.volatile:
            self.volatile = tuple(other for other in self.volatile if other is not candidate)
        self._count(candidate.path, -1)
        self._unsort(candidate)

    def candidate(self, key: CandidateKey) -> Candidate | None:
        found = self.candidates.get(key.discriminator if key.origin is ProtocolOrigin.BGP else key)
        return found if found and found.path.key == key else None

    def _count(self, path: CandidatePath, paths: int) -> None:
        if path.policy_name:
            self._named += paths
        if path.priority not in (None, DEFAULT_PRIORITY):
            _count(self._priorities, path.priority, paths)
        if path.binding.sids:
            _count(self._binding_requests, frozenset(path.binding.sids), paths)
        if self._planes is not None:
            _count_planes(self._planes, path, paths)

    def sort(self, candidate: Candidate) -> None:
        """Puts a path that has just been validated in its place."""
        self._unsort(candidate)
        drops = candidate.path.drop_upon_invalid and candidate.path.enabled
        candidate.standing = _VALID if candidate.valid else _DROPS if drops else _INVALID, *candidate.rank
        insort(self.by_standing, candidate, key=_STANDING)

    def _unsort(self, candidate: Candidate) -> None:
        if candidate.standing:
            del self.by_standing[bisect_left(self.by_standing, candidate.standing, key=_STANDING)]
            candidate.standing = ()

    @property
    def enabled(self) -> bool:
        return self.local is None or self.local.enabled

    @property
    def name(self) -> str | None:
        if self.local and self.local.name:
            return self.local.name
        if not self._named:
            return None
        candidates = [self.active] if self.active and self.active.path.policy_name else self.ranked()
        for candidate in candidates:
            if candidate.path.policy_name:
                return candidate.path.policy_name
        return None

    @property
    def priority(self) -> int:
        """RFC 9256 2.12."""
        if self.local and self.local.priority is not None:
            return self.local.priority
        return min(self._priorities) if self._priorities else DEFAULT_PRIORITY

    @property
    def order(self) -> tuple[int, ...]:
        """Who goes first when policies compete for time, bandwidth or a free binding SID."""
        return self.priority, self.key.color, *self.place

    @property
    def plane(self) -> Plane | None:
        """The data plane of its paths, valid or not, where they tell of just one."""
        if self._planes is None:
            self._planes = {}
            for candidate in self.candidates.values():
                _count_planes(self._planes, candidate.path, 1)
        return next(iter(self._planes)) if len(self._planes) == 1 else None

    @property
    def may_disagree_on_bindings(self) -> bool:
        """False where its paths certainly all ask for the same binding SIDs, or for none."""
        return len(self._binding_requests) + bool(self.local and self.local.binding.sids) > 1

    def ranked(self) -> list[Candidate]:
        """Most preferred first, valid or not."""
        return sorted(self.candidates.values(), key=Candidate.tie_breaks, reverse=True)

    def select(self) -> None:
        best = self.by_standing[-1] if self.by_standing and self.enabled else None
        if best and self.preferred and self.preferred.standing[:3] == best.standing[:3]:
            best = self.preferred
        validity = best.standing[0] if best else _INVALID
        self.active = best if validity != _INVALID else None
        self.dropping = validity == _DROPS  # RFC 9830 2.4.2
        self.branches = best.branches if best and validity == _VALID else ()

    def why_not(self, candidate: Candidate) -> Reason | None:
        """Why a path does not carry the policy's traffic; None for the one that does."""
        if reason := candidate.problem or candidate.binding_problem:
            return reason
        if self.active is None:
            return Reason(ReasonCode.ADMIN_DOWN, "the policy is administratively down")
        steps = zip(_TIE_BREAKS, candidate.tie_breaks(), self.active.tie_breaks(), strict=True)
        return next((Reason(ReasonCode.NOT_BEST, text) for text, own, best in steps if own != best), None)

    def why_down(self) -> Reason | None:
        if not self.enabled:
            return Reason(ReasonCode.ADMIN_DOWN, "administratively down")
        if not self.candidates:
            return Reason(ReasonCode.NO_CANDIDATE_PATH, "no candidate path")
        if not self.branches:
            last_invalid = bisect_left(self.by_standing, (_DROPS,), key=_STANDING) - 1
            first = max(self.by_standing[last_invalid], self.by_standing[-1], key=Candidate.tie_breaks)
            cause = self.why_not(first)
            if cause and cause.code is ReasonCode.KERNEL_REFUSED:
                return cause
            return Reason(ReasonCode.NO_VALID_CANDIDATE_PATH, f"no valid candidate path: {cause}")
        if self.fault:
            return Reason(ReasonCode.KERNEL_REFUSED, f"the kernel refused its forwarding: {self.fault}")
        return None


def _count_planes(counts: dict[Plane | None, int], path: CandidatePath, paths: int) -> None:
    if path.constituents or path.intent:
        _count(counts, path.intent and path.intent.plane, paths)
    for listed in path.segment_lists:
        for segment in listed.segments:
            _count(counts, segment.type.plane, paths)


def _count(counts: dict[Key, int], key: Key, change: int) -> None:
    if left := counts.pop(key, 0) + change:
        counts[key] = left

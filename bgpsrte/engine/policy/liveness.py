"""Decides which segment lists are probed, and which are kept out of use for what the probes show.

A list that is not yet proven is valid, so that a start takes no policy down. It is kept out only where it
would take traffic from a live list.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from heapq import heappop, heappush
from itertools import count

from bgpsrte.engine.forwarding import ListKey, PolicyKey
from bgpsrte.engine.policy.notices import LivenessChange, LivenessState
from bgpsrte.engine.policy.policy import NONE_EXCLUDED, Candidate, Policy
from bgpsrte.engine.policy.segment_list import ResolvedList
from bgpsrte.engine.probing import Measurement, ProbePath, ProbeReport, ProbeSession
from bgpsrte.engine.reasons import Reason, ReasonCode
from bgpsrte.engine.settings import LivenessSettings, PolicyConfig
from bgpsrte.wire.sr_policy import Sid

STABLE_SECONDS = 120
"""A list that fails sooner than this after its return is flapping."""
MOST_DOUBLINGS = 5

_UNPROVEN = Reason(ReasonCode.UNPROVEN, "no probe has returned yet, and a live list carries the traffic")
_BY_PROBES = ReasonCode.UNPROVEN, ReasonCode.PROBES_LOST, ReasonCode.WAIT_TO_RESTORE


@dataclass(slots=True, eq=False)
class Monitored:
    """A segment list of one policy, with what its probes have shown."""

    key: ListKey
    number: int
    """Of its probe session."""
    session: ProbeSession | None = None
    state: LivenessState = LivenessState.UNKNOWN
    problem: Reason | None = None
    since: float | None = None
    restore_at: float | None = None
    restored: float | None = None
    flaps: int = 0
    failures: int = 0
    measurement: Measurement | None = None


def has_way_out(resolved: ResolvedList) -> bool:
    """It can be probed: nothing but its probes could be against it."""
    return bool(resolved.exits) and (resolved.problem is None or resolved.problem.code in _BY_PROBES)


def probe_path(resolved: ResolvedList, config: PolicyConfig) -> ProbePath:
    members = resolved.members(reduced=config.reduced_encapsulation)
    return ProbePath(tuple(members), all(hop.end_x for hop, _ in resolved.exits), config.liveness.sources)


class Liveness:
    def __init__(self) -> None:
        self.available = False
        """There is a prober. A replay and a dry run have none."""
        self.obstacle: Reason | None = None
        """Why a live headend has none."""
        self.by_policy: dict[PolicyKey, dict[tuple[Sid, ...], Monitored]] = {}
        self.notices: list[LivenessChange] = []
        self.changes: dict[int, ProbeSession | None] = {}
        """Sessions to start or alter, and with None to end, until the prober is told."""
        self.unproven: set[Monitored] = set()
        self.config = PolicyConfig()
        self._is_used = False
        self._by_number: dict[int, Monitored] = {}
        self._numbers = count(1)
        self._timers: list[tuple[float, int]] = []

    def configure(self, config: PolicyConfig) -> None:
        self.config, self._is_used = config, config.liveness.is_used

    def settings(self, key: PolicyKey) -> LivenessSettings:
        config = self.config.liveness
        return config.by_policy.get(key) or config.by_color.get(key.color) or config.default

    def find(self, policy: PolicyKey, sids: tuple[Sid, ...]) -> Monitored | None:
        return self.by_policy.get(policy, {}).get(sids)

    def standby(self, policy: Policy) -> Candidate | None:
        """The path that would take over, if it is known to be alive."""
        if policy.key not in self.by_policy or not policy.branches:
            return None
        best = next((c for c in reversed(policy.by_standing) if c.valid and c is not policy.active), None)
        return best if best and self._is_alive(best) else None

    def review(self, policy: Policy) -> Mapping[tuple[Sid, ...], Reason]:
        """Updates a policy's sessions, and returns the lists that must not be used.

        Probed are the best two paths that may be used, and every better one that waits for its probes.
        """
        if not self._is_used and not self.by_policy:
            return NONE_EXCLUDED
        settings, before = self.settings(policy.key), self.by_policy.get(policy.key, {})
        is_on = self.available and settings.enabled and policy.enabled
        if not is_on and not before:
            return NONE_EXCLUDED
        ranked = [each for each in policy.ranked() if not each.binding_problem] if is_on else []
        above_live = next((n for n, each in enumerate(ranked, 1) if self._is_alive(each)), 0)
        carrying = {branch.list.sids for branch in policy.branches}
        monitored: dict[tuple[Sid, ...], Monitored] = {}
        excluded: dict[tuple[Sid, ...], Reason] = {}
        usable = 0
        for position, candidate in enumerate(ranked):
            if usable >= 2 and candidate is not policy.active:
                continue
            for resolved in () if candidate.path.constituents else candidate.lists:
                sids, known = resolved.sids, before.get(resolved.sids)
                if has_way_out(resolved):
                    each = monitored[sids] = monitored.get(sids) or known or self._begin(policy.key, sids)
                    session = ProbeSession(probe_path(resolved, self.config), settings.timing)
                    if session != each.session:
                        each.session = self.changes[each.number] = session
                    if each.problem:
                        excluded[sids] = each.problem
                    elif each in self.unproven and position < above_live and sids not in carrying:
                        excluded[sids] = _UNPROVEN
                elif known and known.problem:
                    monitored[sids] = known  # Losing its route for a moment does not spare it the wait.
            usable += any(
                (each.problem is None or has_way_out(each)) and each.sids not in excluded
                for each in candidate.lists
            )
        for sids, each in before.items():
            if sids not in monitored:
                self._end(each)
        if monitored:
            self.by_policy[policy.key] = monitored
        else:
            self.by_policy.pop(policy.key, None)
        return excluded

    def report(self, report: ProbeReport, now: float) -> Iterator[PolicyKey]:
        """Yields the policies to select for again."""
        for number, measurement in report.measurements.items():
            if each := self._by_number.get(number):
                each.measurement = measurement
        for number, failure in report.failures.items():
            if (each := self._by_number.get(number)) is None:
                continue
            if failure and each.state is not LivenessState.DOWN:
                self._fail(each, failure, now)
            elif not failure and each.state is LivenessState.DOWN:
                self._recover(each, now)
            elif not failure and each.state is LivenessState.UNKNOWN:
                self._enter(each, LivenessState.UP, None, now)
            yield each.key.policy

    def deadline(self) -> float | None:
        return self._timers[0][0] if self._timers else None

    def expire(self, now: float) -> Iterator[PolicyKey]:
        """Yields the policies with a list whose wait is over."""
        while self._timers and self._timers[0][0] <= now:
            due, number = heappop(self._timers)
            if (each := self._by_number.get(number)) and each.restore_at == due:
                each.restored = now
                self._enter(each, LivenessState.UP, None, now)
                yield each.key.policy

    def _is_alive(self, candidate: Candidate) -> bool:
        key = candidate.policy.key
        owners = [key._replace(color=color) for color in candidate.colors] or [key] * len(candidate.lists)
        found = (
            self.find(owner, each.sids)
            for owner, each in zip(owners, candidate.lists, strict=False)
            if has_way_out(each)
        )
        return any(each and each.state is LivenessState.UP for each in found)

    def _begin(self, policy: PolicyKey, sids: tuple[Sid, ...]) -> Monitored:
        monitored = Monitored(ListKey(policy, sids), next(self._numbers))
        self._by_number[monitored.number] = monitored
        self.unproven.add(monitored)
        return monitored

    def _end(self, monitored: Monitored) -> None:
        del self._by_number[monitored.number]
        self.unproven.discard(monitored)
        self.changes[monitored.number] = None

    def _fail(self, monitored: Monitored, cause: Reason, now: float) -> None:
        if monitored.state is LivenessState.UP:
            monitored.failures += 1
            is_flap = monitored.restored is not None and now - monitored.restored < STABLE_SECONDS
            monitored.flaps = min(monitored.flaps + 1, MOST_DOUBLINGS) if is_flap else 0
        self._enter(monitored, LivenessState.DOWN, cause, now)

    def _recover(self, monitored: Monitored, now: float) -> None:
        wait, why = self.settings(monitored.key.policy).wait_to_restore, ""
        if monitored.flaps:
            wait, why = max(wait, 1) << monitored.flaps, ", as it is flapping"
        if not wait:
            monitored.restored = now
            self._enter(monitored, LivenessState.UP, None, now)
            return
        text = f"probes return again, and must do so for {wait} s{why}"
        self._enter(monitored, LivenessState.RESTORING, Reason(ReasonCode.WAIT_TO_RESTORE, text), now)
        monitored.restore_at = now + wait
        heappush(self._timers, (now + wait, monitored.number))

    def _enter(self, monitored: Monitored, state: LivenessState, problem: Reason | None, now: float) -> None:
        monitored.state, monitored.problem, monitored.since, monitored.restore_at = state, problem, now, None
        self.unproven.discard(monitored)
        self.notices.append(LivenessChange(*monitored.key, state, problem))

"""Exact searches, for when the best plain path breaks a bound, misses an address or takes too many SIDs.

Both are A* over partial paths. One is dropped when an earlier, cheaper one reached the same router with
the same inclusions, no more of the bounded metric and no more SIDs. The problems are NP-hard, so the
work has a limit, which is counted in steps tried to keep results reproducible.
"""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from heapq import heappop, heappush
from math import inf
from typing import NamedTuple

from bgpsrte.topology.steps import Step, Steps

WORK_LIMIT = 100_000
_DETOURS = (1, 1.125, 1.25, 1.5, 2, inf)


class SearchLimit(Exception):
    pass


class _Partial(NamedTuple):
    estimate: float
    sids: int
    serial: int
    router: int
    cost: float
    bound_cost: float
    marks: int
    steps: tuple[Step, ...]


class Search:
    def __init__(self, steps: Steps, target: int, bound: float) -> None:
        rules = self._rules = steps.rules
        self._steps = steps
        self._target = target
        self._bound = bound
        self._remaining = rules.network.distances(target, rules.costs, backward=True)
        self.least_bound_cost: Sequence[float] = [0] * len(self._remaining)
        """By router, the least of the bounded metric that is left to go."""
        if rules.bound_costs:
            weights = [
                inf if cost == inf else b for cost, b in zip(rules.costs, rules.bound_costs, strict=True)
            ]
            self.least_bound_cost = rules.network.distances(target, weights, backward=True)
        self.work = 0

    def best_walk(self) -> Sequence[Step] | None:
        """Hop by hop, with no regard to SIDs."""
        out_of = self._rules.network.out_of
        return self._run(lambda partial: map(self._steps.hop, out_of[partial.router]), inf, inf, False)

    def best_segments(self, floor: float, max_sids: float) -> Sequence[Step] | None:
        """Short detours from `floor`, the best walk's metric, are tried first: few routers lie on them."""
        for detour in _DETOURS:
            ceiling = max(floor, 1) * detour
            moves = functools.partial(self._segments, self._within(ceiling), ceiling, max_sids)
            if found := self._run(moves, ceiling, max_sids, self._steps.srv6):
                return found
        return None

    def _within(self, ceiling: float) -> list[int]:
        totals = (
            before + after for before, after in zip(self._rules.distances, self._remaining, strict=True)
        )
        return [r for r, total in enumerate(totals) if total < ceiling + 1 and self._steps.has_sid(r)]

    def _segments(
        self, routers: Sequence[int], ceiling: float, max_sids: float, partial: _Partial
    ) -> Iterator[Step | None]:
        steps, source, distances = self._steps, partial.router, self._rules.distances
        for edge in self._rules.network.out_of[source]:
            yield steps.adjacency(edge)
        if partial.sids + 1 > max_sids:
            return
        for router in routers if partial.sids + 1 < max_sids else (self._target,):
            # No way between two routers is shorter than the difference of their distances from us.
            least = max(distances[router] - distances[source] - 1, 0)
            if partial.cost + least + self._remaining[router] <= ceiling:
                yield steps.to_node(source, router)

    def _run(
        self, moves: Callable[[_Partial], Iterable[Step | None]], ceiling: float, max_sids: float, srv6: bool
    ) -> Sequence[Step] | None:
        heap = [_Partial(0, 0, 0, self._rules.headend, 0, 0, 0, ())]
        settled: dict[tuple[int, int, bool], list[tuple[float, int]]] = {}
        while heap:
            partial = heappop(heap)
            at_end_sid = srv6 and bool(partial.steps) and not partial.steps[-1].adjacent
            if (
                partial.router == self._target
                and partial.marks == self._rules.all_marks
                and at_end_sid == srv6
            ):
                return partial.steps
            rivals = settled.setdefault((partial.router, partial.marks, at_end_sid), [])
            sids = partial.sids if max_sids < inf else 0
            if any(bound_cost <= partial.bound_cost and count <= sids for bound_cost, count in rivals):
                continue
            rivals.append((partial.bound_cost, sids))
            for step in moves(partial):
                self.work += 1
                if self.work > WORK_LIMIT:
                    raise SearchLimit
                if step is None:
                    continue
                cost, bound_cost = partial.cost + step.cost, partial.bound_cost + step.bound_cost
                estimate = cost + self._remaining[step.target]
                sids = partial.sids + (not (at_end_sid and step.adjacent))
                if (
                    estimate < inf
                    and estimate <= ceiling
                    and sids <= max_sids
                    and bound_cost + self.least_bound_cost[step.target] <= self._bound
                ):
                    marks, path = partial.marks | step.marks, (*partial.steps, step)
                    heappush(
                        heap, _Partial(estimate, sids, self.work, step.target, cost, bound_cost, marks, path)
                    )
        return None

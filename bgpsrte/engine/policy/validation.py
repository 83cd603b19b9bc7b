"""Decides whether a candidate path is valid, and what it would push (RFC 9256 5)."""

from collections.abc import Mapping, Sequence
from functools import partial
from math import lcm

from bgpsrte.engine.candidate import Constituent
from bgpsrte.engine.dependencies import Dependencies, Query
from bgpsrte.engine.forwarding import PolicyKey
from bgpsrte.engine.intent import ComputedPath, Intent
from bgpsrte.engine.policy.policy import Branch, Candidate, Policy
from bgpsrte.engine.policy.reachability import Reachability
from bgpsrte.engine.policy.segment_list import ResolvedList, resolve_list, resolve_sids
from bgpsrte.engine.reasons import Reason, ReasonCode
from bgpsrte.engine.refusals import KernelRefusals
from bgpsrte.engine.topology.computer import PathComputer
from bgpsrte.wire.family import IPAddress
from bgpsrte.wire.sr_policy import Plane


class Validator:
    def __init__(
        self,
        network: Reachability,
        computer: PathComputer,
        policies: Mapping[PolicyKey, Policy],
        refusals: KernelRefusals,
        dependencies: Dependencies[Candidate],
    ) -> None:
        self._network = network
        self._computer = computer
        self._policies = policies
        self._refusals = refusals
        self.dependencies = dependencies
        self.compress_sids = False

    def validate(self, candidate: Candidate) -> None:
        path, key = candidate.path, candidate.policy.key
        self.dependencies.forget(candidate)
        query: Query = partial(self.dependencies.query, candidate)
        candidate.forget_result()
        if not path.enabled:
            candidate.problem = Reason(ReasonCode.ADMIN_DOWN, "the path is administratively down")
        elif path.intent:
            candidate.problem = self._dynamic(candidate, path.intent, query)
        elif path.constituents:
            candidate.problem = self._composite(candidate)
        else:
            lists = []
            for each in path.segment_lists:
                lists.append(
                    resolve_list(each, key.endpoint, self._network, query, compress=self.compress_sids)
                )
            candidate.problem = _take_lists(candidate, lists)
        if refused := self._refusals.reason((key, candidate.branches)):
            candidate.lists = tuple(
                each._replace(problem=each.problem or refused) for each in candidate.lists
            )
            candidate.branches, candidate.problem = (), refused

    def discard(self, candidate: Candidate) -> None:
        self.dependencies.forget(candidate)
        if candidate.path.intent:
            self._computer.cancel(candidate)

    def _dynamic(self, candidate: Candidate, intent: Intent, query: Query) -> Reason | None:
        policy = candidate.policy
        if not policy.enabled:
            self._computer.cancel(candidate)
            return Reason(ReasonCode.ADMIN_DOWN, "the policy is administratively down")
        msd = query(self._network.node_msd, intent.plane)
        order = (*policy.order, *(-part for part in candidate.rank))
        compress = self.compress_sids and intent.plane is Plane.SRV6
        self._computer.request(candidate, order, policy.key.endpoint, intent, msd, compress)
        result = self._computer.result(candidate)
        if not isinstance(result, ComputedPath):
            return Reason(ReasonCode.NO_PATH, result.text if result else "the path is not computed yet")
        candidate.computed = result
        resolved = resolve_sids(1, result.sids, policy.key.endpoint, self._network, query, compress=compress)
        return _take_lists(candidate, [resolved])

    def _composite(self, candidate: Candidate) -> Reason | None:
        endpoint = candidate.policy.key.endpoint
        parts = [(*each, self._constituent(each, endpoint)) for each in candidate.path.constituents]
        scale = lcm(*(_total(found) for _, _, found in parts if not isinstance(found, Reason)))
        branches: list[Branch] = []
        lists: list[ResolvedList] = []
        colors: list[int] = []
        for color, weight, found in parts:
            if isinstance(found, Reason):
                lists.append(ResolvedList(weight * scale, (), found))
                colors.append(color)
                continue
            factor = weight * scale // _total(found)
            for branch in found:
                branches.append(branch._replace(weight=branch.weight * factor))
                lists.append(branch.list._replace(weight=branch.weight * factor))
                colors.append(color)
        candidate.branches, candidate.lists, candidate.colors = tuple(branches), tuple(lists), tuple(colors)
        if branches:
            return None
        causes = "; ".join(str(each.problem) for each in lists)
        return Reason(ReasonCode.NO_VALID_CONSTITUENT, f"no valid constituent: {causes}")

    def _constituent(self, constituent: Constituent, endpoint: IPAddress) -> Sequence[Branch] | Reason:
        color, weight = constituent
        policy = self._policies.get(PolicyKey(color, endpoint))
        if policy and any(other.path.constituents for other in policy.volatile):
            cause = "has a composite path itself"  # RFC 9256 2.2
        elif weight == 0:
            cause = "has weight 0"
        elif not policy or not policy.branches:
            cause = "has no valid policy"
        else:
            enlp = policy.local.enlp if policy.local else None
            return [branch._replace(enlp=enlp or branch.enlp) for branch in policy.branches]
        return Reason(ReasonCode.NO_VALID_CONSTITUENT, f"color {color} {cause}")


def _total(branches: Sequence[Branch]) -> int:
    return sum(branch.weight for branch in branches)


def _take_lists(candidate: Candidate, lists: list[ResolvedList]) -> Reason | None:
    if excluded := candidate.policy.excluded:
        lists = [each._replace(problem=each.problem or excluded.get(each.sids)) for each in lists]
    branches = []
    for resolved in lists:
        if resolved.problem is None:
            branches.append(Branch(resolved.weight, resolved, candidate.path.enlp))
    candidate.lists, candidate.branches = tuple(lists), tuple(branches)
    if branches:
        return None
    problems = list(dict.fromkeys(r.problem for r in lists if r.problem))
    if not problems:
        return Reason(ReasonCode.EMPTY_LIST, "the path has no segment list")
    if all(problem.code is ReasonCode.EMPTY_LIST for problem in problems):
        return problems[0]
    return Reason(ReasonCode.NO_VALID_LIST, "; ".join(map(str, problems)))

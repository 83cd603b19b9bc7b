"""Which policies exist because routes ask for them (RFC 9256 8.5)."""

from collections import Counter
from collections.abc import Iterable, Iterator

from bgpsrte.engine.candidate import ON_DEMAND_KEY, CandidatePath
from bgpsrte.engine.forwarding import PolicyKey
from bgpsrte.engine.policy.notices import OnDemandRefused
from bgpsrte.engine.settings import OnDemandConfig, Template


class OnDemand:
    def __init__(self) -> None:
        self.config = OnDemandConfig()
        self.templates: dict[int, Template] = {}
        self.installed: set[PolicyKey] = set()
        self.waiting: set[PolicyKey] = set()
        """Asked for, but over the limit."""
        self.expiry: dict[PolicyKey, float] = {}
        """Installed policies whose last route has gone, oldest first."""
        self.notices: list[OnDemandRefused] = []
        self._demand: Counter[PolicyKey] = Counter()
        self._unsettled: set[PolicyKey] = set()

    def configure(self, config: OnDemandConfig, demand: Iterable[PolicyKey]) -> None:
        """`demand` is read once the templates are set. It holds each key once for each asker."""
        self.expiry = {key: t - self.config.hold_time + config.hold_time for key, t in self.expiry.items()}
        self.config = config
        self.templates = {template.color: template for template in config.templates}
        self._demand = Counter(key for key in demand if self._authorized(key))
        self._unsettled |= self.installed | self.waiting | self._demand.keys()

    def count(self, key: PolicyKey, askers: int) -> None:
        if self._authorized(key):
            self._demand[key] += askers
            if not self._demand[key]:
                del self._demand[key]
            self._unsettled.add(key)

    def deadline(self) -> float | None:
        return next(iter(self.expiry.values()), None)

    def settle(self, now: float) -> Iterator[tuple[PolicyKey, CandidatePath | None]]:
        """The on-demand paths to set, or to remove."""
        if not (self._unsettled or self.expiry or self.waiting):
            return
        unsettled, self._unsettled = self._unsettled, set()
        already_waiting = unsettled & self.waiting
        self.waiting -= unsettled
        for key in unsettled:
            if key in self._demand:
                self.expiry.pop(key, None)
            if key not in self.installed:
                if key in self._demand:
                    self.waiting.add(key)
            elif not self._authorized(key):
                yield self._remove(key)
            else:
                if key not in self._demand:
                    self.expiry.setdefault(key, now + self.config.hold_time)
                yield key, self._path(key)
        while (deadline := self.deadline()) is not None and deadline <= now:
            yield self._remove(next(iter(self.expiry)))
        if (room := self.config.most_policies - len(self.installed)) > 0:
            for key in sorted(self.waiting, key=lambda k: (k.color, k.endpoint.version, k.endpoint))[:room]:
                self.waiting.remove(key)
                self.installed.add(key)
                yield key, self._path(key)
        refused = (unsettled & self.waiting) - already_waiting
        self.notices += (OnDemandRefused(key, self.config.most_policies) for key in refused)

    def _authorized(self, key: PolicyKey) -> bool:
        return key.color in self.templates and not key.endpoint.is_unspecified

    def _remove(self, key: PolicyKey) -> tuple[PolicyKey, None]:
        self.installed.remove(key)
        self.expiry.pop(key, None)
        return key, None

    def _path(self, key: PolicyKey) -> CandidatePath:
        template = self.templates[key.color]
        return CandidatePath(
            ON_DEMAND_KEY,
            template.preference,
            drop_upon_invalid=template.drop_upon_invalid,
            intent=template.intent,
        )

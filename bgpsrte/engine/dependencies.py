"""Dependency tracking: after a change, only those whose lookups now give other results are recomputed."""

from collections.abc import Callable, Hashable
from typing import Any, Generic, Protocol, TypeVar

Dependent = TypeVar("Dependent", bound=Hashable)
Argument = TypeVar("Argument", bound=Hashable)
Result = TypeVar("Result")

_Call = tuple[Callable[[Any], Any], Any]


class Query(Protocol):
    """Gives `function(argument)`, and may record that the caller depends on it."""

    def __call__(
        self, function: Callable[[Argument], Result], argument: Argument, topic: Hashable = None, /
    ) -> Result: ...


def untracked(function: Callable[[Argument], Result], argument: Argument, _: Hashable = None, /) -> Result:
    return function(argument)


class _Lookup(Generic[Dependent]):
    __slots__ = ("call", "dependents", "result", "topic")

    def __init__(self, call: _Call, topic: Hashable) -> None:
        self.call, self.topic = call, topic
        self.result = call[0](call[1])
        self.dependents: set[Dependent] = set()


class Dependencies(Generic[Dependent]):
    """Lookups are grouped by topic, which names what can change their result. None is the network."""

    def __init__(self, on_use: Callable[[Hashable, int], None] | None = None) -> None:
        """`on_use` gets the argument of each network lookup, with 1 as it begins and -1 as it ends."""
        self._on_use = on_use
        self._by_topic: dict[Hashable, dict[_Call, _Lookup[Dependent]]] = {}
        self._by_dependent: dict[Dependent, list[_Lookup[Dependent]]] = {}

    def query(
        self,
        dependent: Dependent,
        function: Callable[[Argument], Result],
        argument: Argument,
        topic: Hashable = None,
    ) -> Result:
        lookups, call = self._by_topic.setdefault(topic, {}), (function, argument)
        if not lookups or (lookup := lookups.get(call)) is None:
            if topic is None and self._on_use:
                self._on_use(argument, 1)
            lookup = lookups[call] = _Lookup(call, topic)
        if dependent not in lookup.dependents:
            lookup.dependents.add(dependent)
            self._by_dependent.setdefault(dependent, []).append(lookup)
        result: Result = lookup.result
        return result

    def dependents(self, topic: Hashable) -> set[Dependent]:
        return {each for lookup in self._by_topic.get(topic, {}).values() for each in lookup.dependents}

    def forget(self, dependent: Dependent) -> None:
        for lookup in self._by_dependent.pop(dependent, ()):
            lookup.dependents.remove(dependent)
            if not lookup.dependents:
                lookups = self._by_topic[lookup.topic]
                del lookups[lookup.call]
                if not lookups:
                    del self._by_topic[lookup.topic]
                if lookup.topic is None and self._on_use:
                    self._on_use(lookup.call[1], -1)

    def recheck(self, topic: Hashable = None) -> set[Dependent]:
        """Repeats a topic's lookups. Returns the dependents of those whose result has changed."""
        affected: set[Dependent] = set()
        for (function, argument), lookup in self._by_topic.get(topic, {}).items():
            if (result := function(argument)) != lookup.result:
                lookup.result = result
                affected |= lookup.dependents
        return affected

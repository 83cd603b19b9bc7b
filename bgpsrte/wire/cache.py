"""A memo for decoded values that a peer cannot grow without bound."""

from typing import TypeVar

Key = TypeVar("Key")
Value = TypeVar("Value")

_OCTETS_PER_ENTRY = 128


class Cache(dict[Key, Value]):
    """Forgets everything when full, so that a hit costs one dict lookup and no bookkeeping."""

    def __init__(self, entries: int) -> None:
        self._entries = entries
        self._used = 0

    def keep(self, key: Key, value: Value, octets: int) -> Value:
        """A value decoded from many octets counts as several entries."""
        if self._used >= self._entries:
            self.clear()
            self._used = 0
        self._used += 1 + octets // _OCTETS_PER_ENTRY
        self[key] = value
        return value

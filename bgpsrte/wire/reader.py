"""Length-checked reading and range-checked writing of fields, and a cache for decoded values."""

from collections.abc import Iterator
from functools import cache, lru_cache
from typing import TypeVar, cast


class Malformed(ValueError):
    """The bytes break their RFC's syntax. The caller knows which action that demands."""


class Reader:
    """Takes fields from the front of some octets, and raises Malformed where they run out."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._at = 0

    def __len__(self) -> int:
        return len(self._data) - self._at

    def take(self, size: int, what: str) -> bytes:
        taken = self._data[self._at : self._at + size]
        if len(taken) < size:
            raise Malformed(f"{what} needs {size} octets, {len(taken)} remain")
        self._at += size
        return taken

    def number(self, size: int, what: str) -> int:
        return int.from_bytes(self.take(size, what))

    def block(self, length_size: int, what: str) -> bytes:
        """A length field and the value that it counts."""
        start = self._at + length_size
        end = start + int.from_bytes(self._data[self._at : start])
        if end > len(self._data):  # These say which of the two is cut short.
            self.take(self.number(length_size, f"the length of {what}"), what)
        self._at = end
        return self._data[start:end]

    def tlvs(self, length_size: int, what: str) -> Iterator[tuple[int, bytes]]:
        """All that remains, as (one-octet type, value)."""
        while self:
            code = self.number(1, what)
            yield code, self.block(length_size, f"{what} {code}")


def wrong_length(what: str, value: bytes, *allowed: int) -> Malformed:
    return Malformed(f"{what} has length {len(value)}, not {' or '.join(map(str, allowed))}")


def in_range(value: int, bits: int, what: str) -> int:
    if not 0 <= value < 1 << bits:
        raise ValueError(f"{what} {value} is outside 0 to {(1 << bits) - 1}")
    return value


def pack_number(value: int, size: int, what: str) -> bytes:
    return in_range(value, 8 * size, what).to_bytes(size)


@lru_cache(maxsize=4096)
def pack_bits(layout: str, *values: int) -> bytes:
    """Bit fields in bitstring's notation. It loads slowly, so this is not for what every route needs."""
    import bitstring

    return bytes(bitstring.pack(layout, *values))


def unpack_bits(layout: str, octets: bytes) -> list[int]:
    import bitstring

    return cast("list[int]", bitstring.Bits(f"0x{octets.hex()}").unpack(layout))


@cache
def flag_bits(octet: int) -> tuple[bool, ...]:
    """The eight flags from the top bit down, as an RFC's figure shows them."""
    return tuple(map(bool, unpack_bits("8*bool", bytes([octet]))))


def pack_block(value: bytes, length_size: int, what: str) -> bytes:
    if len(value) >> 8 * length_size:
        raise ValueError(f"{what} takes {len(value)} octets, at most {256**length_size - 1} fit")
    return len(value).to_bytes(length_size) + value


def pack_tlv(code: int, value: bytes, length_size: int, what: str) -> bytes:
    return pack_number(code, 1, what) + pack_block(value, length_size, what)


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

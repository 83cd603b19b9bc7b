"""Makes a change in ExaBGP's internals fail at start, not silently bypass an override."""

from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T", bound=type)


def overriding(*names: str) -> Callable[[T], T]:
    """Marks a subclass of an ExaBGP class, which must itself have these methods."""

    def check(subclass: T) -> T:
        for name in names:
            getattr(subclass.__mro__[1], name)
        return subclass

    return check

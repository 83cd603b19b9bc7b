"""Where a view gets its facts: a running daemon, or a replayed capture. Paths are RESTCONF's.

What a view gathers is `Json` too, and its lists may be iterators.
"""

from collections.abc import Iterator
from typing import Any, Protocol

from bgpsrte.model.rfc7951 import Json

BGP = "ietf-routing:routing/control-plane-protocols/control-plane-protocol=ietf-bgp:bgp,default/ietf-bgp:bgp"


class AlikeEntry(Json):
    """One of many entries that differ only in their first member, the prefix."""

    __slots__ = ("derived",)
    derived: dict[str, Any]
    """All such entries share this, so a view can keep here what it makes of their other members. A view that
    changes entries must change them all in the same way, and keep the prefix first."""


class Source(Protocol):
    def get(self, path: str) -> Json:
        """A container, or one entry of a list; empty where there is none."""

    def entries(self, path: str, fields: str | None = None) -> Iterator[Json]:
        """A list's entries, fetched as they are taken. `fields` names all that the reader needs of each.

        The reader may add and remove a route's members. Their values may be shared, and must stay.
        """

    def explain_route(self, destination: str, vrf: str | None, flow: Json | None = None) -> Json: ...

    def explain_policy(self, color: int, endpoint: str) -> Json: ...


def picked(members: Json, *names: str) -> Json:
    return {name: members[name] for name in names if name in members}

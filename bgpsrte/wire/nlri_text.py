"""NLRI as text."""

from collections.abc import Sequence

from bgpsrte.wire.family import Family, Safi
from bgpsrte.wire.prefix import unpack_prefix
from bgpsrte.wire.rd import format_rd
from bgpsrte.wire.sr_policy import PolicyNlri
from bgpsrte.wire.update import Nlri

_SHOWN = 3
_SHOWN_OCTETS = 32
_LINK_STATE_TYPES = {1: "node", 2: "link", 3: "ipv4-prefix", 4: "ipv6-prefix", 6: "srv6-sid"}


def link_state_type(nlri: bytes) -> str:
    code = int.from_bytes(nlri[:2])
    return _LINK_STATE_TYPES.get(code, f"type-{code}")


def describe_nlri(family: Family, nlri: Sequence[Nlri], rd: bytes | None = None) -> str:
    """The first few, and how many more there are."""
    text = ", ".join(_one(family, item) for item in nlri[:_SHOWN])
    if len(nlri) > _SHOWN:
        text += f" and {len(nlri) - _SHOWN} more"
    return f"rd {format_rd(rd)} {text}" if rd else text


def _one(family: Family, nlri: Nlri) -> str:
    if isinstance(nlri, PolicyNlri):
        return str(nlri)
    if family.safi is Safi.LINK_STATE:
        value = nlri[4:]
        return (
            f"[{link_state_type(nlri)} {value[:_SHOWN_OCTETS].hex()}{'...' * (len(value) > _SHOWN_OCTETS)}]"
        )
    return str(unpack_prefix(family.afi, nlri))

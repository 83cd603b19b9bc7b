"""The engine's values as RFC 7951 spells them, in libyang's canonical form."""

from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from ipaddress import IPv6Address, ip_address, ip_network
from socket import AF_INET, AF_INET6, inet_ntop

from bgpsrte.dataplane.interface import Status
from bgpsrte.engine.forwarding import Member, PolicyKey
from bgpsrte.model.rfc7951 import SPECIAL_LABEL_NAMES, Json
from bgpsrte.wire.family import Afi, IPAddress, Prefix, afi_of, pack_prefix
from bgpsrte.wire.sr_policy import FIRST_UNRESERVED_LABEL, Enlp, Sid
from bgpsrte.wire.text import printable

POLICY_TYPES = "ietf-sr-policy-types"
UINT32_MAX = 2**32 - 1

_IPV4, _DECIMAL = Afi.IPV4, [str(octet) for octet in range(256)]
_LAST_TIME = datetime(9999, 1, 1, tzinfo=UTC).timestamp()


def present(members: Json) -> Json:
    """Without what is None or empty."""
    return {name: value for name, value in members.items() if value or value == 0}


def numbered(entries: Iterable[Json]) -> list[Json]:
    return [{"index": index} | entry for index, entry in enumerate(entries, 1)]


def optional_text(value: object) -> str | None:
    return None if value is None else printable(str(value))


def address(value: IPAddress | None) -> str | None:
    # Not str(): libyang writes ::192.0.2.1 as the C library does, and keys must match its spelling.
    return None if value is None else inet_ntop(AF_INET if value.version == 4 else AF_INET6, value.packed)


def address_order(value: IPAddress) -> tuple[int, int]:
    return value.version, int(value)


def prefix_text(afi: Afi, prefix: Prefix) -> str:
    if afi is not _IPV4:
        return f"{inet_ntop(AF_INET6, prefix[1:].ljust(16, bytes(1)))}/{prefix[0]}"
    length, a, b, c, d = prefix.ljust(5, b"\0")
    return f"{_DECIMAL[a]}.{_DECIMAL[b]}.{_DECIMAL[c]}.{_DECIMAL[d]}/{_DECIMAL[length]}"


def prefix_order(prefix: Prefix) -> bytes:
    return prefix[1:].ljust(16, b"\0") + prefix[:1]


def parse_prefix(text: str) -> tuple[Afi, Prefix]:
    network = ip_network(text, strict=False)
    return afi_of(network), pack_prefix(network)


def policy_order(key: PolicyKey) -> tuple[int, int, int]:
    return key.color, *address_order(key.endpoint)


def parse_policy(color: str, endpoint: str) -> PolicyKey:
    return PolicyKey(int(color), ip_address(endpoint))


def policy_identity(key: PolicyKey) -> Json:
    return {"color": key.color, "endpoint": address(key.endpoint)}


def ietf_sid(sid: Sid | None) -> int | str | None:
    """None too for the reserved labels that RFC 8294 has no identity for."""
    if isinstance(sid, IPv6Address):
        return f"{address(sid)}/128"
    if sid is None or sid >= FIRST_UNRESERVED_LABEL:
        return sid
    return SPECIAL_LABEL_NAMES.get(sid)


def plain_sid(sid: Sid | None) -> int | str | None:
    return address(sid) if isinstance(sid, IPv6Address) else sid


def null_label_policy(enlp: Enlp | None) -> str | None:
    return enlp.name.lower() if enlp else None


def date_and_time(time: float | None) -> str | None:
    """A capture may claim any time at all."""
    return (
        None if time is None else datetime.fromtimestamp(int(min(max(time, 0), _LAST_TIME)), UTC).isoformat()
    )


def fitted(weights: Sequence[int]) -> list[int]:
    """In 32 bits. The weights of lists and of next hops multiply."""
    excess = max(max(weights, default=0).bit_length() - 32, 0)
    return [max(weight >> excess, min(weight, 1)) for weight in weights]


def share(weight: int, total: int) -> str:
    return str(round(100 * weight / total, 2))


def members(group: Sequence[Member]) -> list[Json]:
    weights = [member.weight for member in group]
    total = sum(weights)
    return [
        present(
            {
                "weight": weight,
                "share": share(member.weight, total),
                "next-hop": address(member.gateway),
                "interface": optional_text(member.interface),
                "sid": [*member.labels, *map(address, member.sids)],
                "reduced": member.reduced or None,
            }
        )
        for member, weight in zip(group, fitted(weights), strict=True)
    ]


def kernel_status(status: Status) -> Json:
    return present(
        {"kernel": status.state.value, "kernel-error": optional_text(status.cause and status.cause.text)}
    )

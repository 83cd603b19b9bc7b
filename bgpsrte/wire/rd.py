"""Route distinguishers and route targets, which share three layouts (RFC 4364 4.2, RFC 8294)."""

import re
from ipaddress import IPv4Address

from bgpsrte.wire.reader import pack_number
from bgpsrte.wire.update import RouteTarget

_TWO_OCTET_AS, _IPV4, _FOUR_OCTET_AS = 0, 1, 2
_ADMINISTERED = re.compile(r"(?:([012]):)?([0-9]{1,10}|[0-9.]{7,15}):([0-9]{1,10})")
_OTHER_TYPE = re.compile(r"([0-9a-f]{1,4}):([0-9a-f]{12})")


def unpack_administered(kind: int, value: bytes) -> tuple[int | IPv4Address, int]:
    size = 2 if kind == _TWO_OCTET_AS else 4
    administrator = int.from_bytes(value[:size])
    return IPv4Address(administrator) if kind == _IPV4 else administrator, int.from_bytes(value[size:])


def pack_administered(
    administrator: int | IPv4Address, number: int, what: str, kind: int | None = None
) -> tuple[int, bytes]:
    """The type, by default the first that fits the administrator, and the six octets."""
    is_address = isinstance(administrator, IPv4Address)
    if kind is None:
        kind = _IPV4 if is_address else _TWO_OCTET_AS if int(administrator) <= 0xFFFF else _FOUR_OCTET_AS
    elif is_address != (kind == _IPV4):
        raise ValueError(f"{what}: type {kind} takes {'an AS number' if is_address else 'an IPv4 address'}")
    size = 2 if kind == _TWO_OCTET_AS else 4
    packed = pack_number(int(administrator), size, f"{what}: AS number")
    return kind, packed + pack_number(number, 6 - size, f"{what}: number")


def format_rd(rd: bytes) -> str:
    kind = int.from_bytes(rd[:2])
    if kind > _FOUR_OCTET_AS:
        return f"{kind:x}:{rd[2:].hex()}"
    administrator, number = unpack_administered(kind, rd[2:])
    return f"{kind}:{administrator}:{number}"


def parse_rd(text: str) -> bytes:
    if (other := _OTHER_TYPE.fullmatch(text)) and int(other[1], 16) > _FOUR_OCTET_AS:
        return int(other[1], 16).to_bytes(2) + bytes.fromhex(other[2])
    kind, value = _parse(text, "route distinguisher")
    return kind.to_bytes(2) + value


def parse_route_target(text: str) -> RouteTarget:
    return RouteTarget(*unpack_administered(*_parse(text, "route target")))


def _parse(text: str, what: str) -> tuple[int, bytes]:
    advice = f"{text!r} is not a {what}: write 65000:1, 192.0.2.1:1 or 0:65000:1"
    if not (match := _ADMINISTERED.fullmatch(text.strip())):
        raise ValueError(advice)
    kind, name, number = match.groups()
    try:
        administrator = IPv4Address(name) if "." in name else int(name)
    except ValueError:
        raise ValueError(advice) from None
    return pack_administered(administrator, int(number), f"{what} {match[0]}", int(kind) if kind else None)

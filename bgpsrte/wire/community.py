"""The extended communities that the headend acts on (RFC 4360, RFC 5668, RFC 5701, RFC 9012 4.3)."""

from ipaddress import IPv4Address, IPv6Address

from bgpsrte.wire.rd import pack_administered, unpack_administered
from bgpsrte.wire.reader import Malformed, in_range, pack_number
from bgpsrte.wire.update import Color, PathAttributes, RouteTarget

_COLOR = b"\x03\x0b"
_ROUTE_TARGET = 2
_ROUTE_TARGETS = (b"\x00\x02", b"\x01\x02", b"\x02\x02")
_IPV4_ROUTE_ORIGIN = b"\x01\x03"
_IPV6_ROUTE_ORIGIN = b"\x00\x03"


def items(value: bytes, size: int) -> list[bytes]:
    if not value or len(value) % size:
        raise Malformed(f"length {len(value)} is not a positive multiple of {size}")
    return [value[at : at + size] for at in range(0, len(value), size)]


def decode_extended(value: bytes) -> dict[str, object]:
    """Fields of PathAttributes."""
    colors = []
    targets = []
    fields: dict[str, object] = {}
    for item in items(value, 8):
        kind = item[:2]
        if kind == _COLOR:
            colors.append(Color(int.from_bytes(item[4:]), item[2] >> 6))
        elif kind in _ROUTE_TARGETS:
            targets.append(RouteTarget(*unpack_administered(item[0], item[2:])))
        elif kind == _IPV4_ROUTE_ORIGIN:
            fields.setdefault("route_origin", IPv4Address(item[2:6]))
    return {"colors": tuple(colors), "route_targets": tuple(targets), **fields}


def decode_ipv6_extended(value: bytes) -> dict[str, object]:
    origins = [item[2:18] for item in items(value, 20) if item.startswith(_IPV6_ROUTE_ORIGIN)]
    return {"ipv6_route_origin": IPv6Address(origins[0])} if origins else {}


def encode_extended(attributes: PathAttributes) -> bytes:
    value = b""
    for target in attributes.route_targets:
        kind, packed = pack_administered(*target, f"route target {target}")
        value += bytes([kind, _ROUTE_TARGET]) + packed
    if isinstance(attributes.route_origin, IPv4Address):
        value += _IPV4_ROUTE_ORIGIN + attributes.route_origin.packed + bytes(2)
    for color in attributes.colors:
        flags = bytes([in_range(color.color_only, 2, "color-only type") << 6, 0])
        value += _COLOR + flags + pack_number(color.value, 4, "color")
    return value


def encode_ipv6_extended(attributes: PathAttributes) -> bytes:
    origin = attributes.route_origin
    return _IPV6_ROUTE_ORIGIN + origin.packed + bytes(2) if isinstance(origin, IPv6Address) else b""

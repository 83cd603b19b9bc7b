"""The BGP header, NOTIFICATION and ROUTE-REFRESH (RFC 4271 4, RFC 2918, RFC 7313, RFC 8654)."""

from enum import IntEnum

from bgpsrte.wire.family import FAMILY_OF, Family
from bgpsrte.wire.text import printable

MARKER = b"\xff" * 16
HEADER_LENGTH = 19
MAX_LENGTH = 4096
MAX_EXTENDED_LENGTH = 65535


class MessageType(IntEnum):
    OPEN = 1
    UPDATE = 2
    NOTIFICATION = 3
    KEEPALIVE = 4
    ROUTE_REFRESH = 5


_ERRORS: dict[int, tuple[str, dict[int, str]]] = {
    1: (
        "message header error",
        {1: "connection not synchronized", 2: "bad message length", 3: "bad message type"},
    ),
    2: (
        "OPEN message error",
        {
            1: "unsupported version number",
            2: "bad peer AS",
            3: "bad BGP identifier",
            4: "unsupported optional parameter",
            6: "unacceptable hold time",
            7: "unsupported capability",
            11: "role mismatch",
        },
    ),
    3: (
        "UPDATE message error",
        {
            1: "malformed attribute list",
            2: "unrecognized well-known attribute",
            3: "missing well-known attribute",
            4: "attribute flags error",
            5: "attribute length error",
            6: "invalid ORIGIN attribute",
            8: "invalid NEXT_HOP attribute",
            9: "optional attribute error",
            10: "invalid network field",
            11: "malformed AS_PATH",
        },
    ),
    4: ("hold timer expired", {}),
    5: (
        "finite state machine error",
        {
            1: "unexpected message in OpenSent",
            2: "unexpected message in OpenConfirm",
            3: "unexpected message in Established",
        },
    ),
    6: (
        "cease",
        {
            1: "maximum number of prefixes reached",
            2: "administrative shutdown",
            3: "peer de-configured",
            4: "administrative reset",
            5: "connection rejected",
            6: "other configuration change",
            7: "connection collision resolution",
            8: "out of resources",
            9: "hard reset",
            10: "BFD down",
        },
    ),
    7: ("ROUTE-REFRESH message error", {1: "invalid message length"}),
    8: ("send hold timer expired", {}),
}
_WITH_COMMUNICATION = ((6, 2), (6, 4))  # RFC 9003
_SHOWN_OCTETS = 32


def frame(type: MessageType, body: bytes) -> bytes:
    length = HEADER_LENGTH + len(body)
    if length > MAX_EXTENDED_LENGTH:
        raise ValueError(f"the message takes {length} octets, at most {MAX_EXTENDED_LENGTH} fit")
    return MARKER + length.to_bytes(2) + bytes([type]) + body


def describe_notification(body: bytes) -> str:
    """One printable line, such as `cease, administrative shutdown (6/2): "maintenance"`."""
    if len(body) < 2:
        return "NOTIFICATION without an error code"
    code, subcode, data = body[0], body[1], body[2:]
    name, subcodes = _ERRORS.get(code, ("unknown error", {}))
    text = f"{name}, {subcodes[subcode]}" if subcode in subcodes else name
    text += f" ({code}/{subcode})"
    if (code, subcode) in _WITH_COMMUNICATION and data and data[0] == len(data) - 1:
        communication = printable(data[1:].decode(errors="backslashreplace"))
        return f'{text}: "{communication}"' if communication else text
    if not data:
        return text
    # ExaBGP, among others, explains itself in text.
    if data.isascii() and data.decode().isprintable() and len(data) > 4:
        return f'{text}: "{data[:255].decode()}"'
    return f"{text}: 0x{data[:_SHOWN_OCTETS].hex()}{'...' * (len(data) > _SHOWN_OCTETS)}"


def decode_route_refresh(body: bytes) -> tuple[Family, int] | None:
    """The family and the subtype: 0 asks, 1 begins, 2 ends. None if malformed or for an unknown family."""
    # Only a request may go on, with outbound route filters (RFC 5291 4, RFC 7313 5).
    if len(body) < 4 or (body[2] and len(body) > 4):
        return None
    family = FAMILY_OF.get(body[:2] + body[3:4])
    return (family, body[2]) if family else None

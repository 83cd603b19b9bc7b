"""What the launcher and the plugin say to each other over ExaBGP's process pipes.

Toward the plugin go binary records, since a JSON line per UPDATE is too slow. Back go ASCII lines,
which ExaBGP reads as it does any process's. Both name a session by a serial number that is never
reused, so nothing meant for one session can reach its successor. Both ends are the same release:
this is not a public format.
"""

from enum import IntEnum, StrEnum
from struct import Struct

LAUNCHED = "BGPSRTE_LAUNCHED"
"""Set in the environment of a plugin that will get records rather than JSON lines."""

HEADER = Struct("!BII")
"""Kind, session serial, length of what follows."""


class Record(IntEnum):
    NEIGHBORS = 1
    """JSON: a list of [peer, peer AS, local AS, router ID]."""
    UP = 2
    """JSON: both addresses, both OPENs, and whether the session is older than this plugin."""
    DOWN = 3
    """JSON: the reason, and whether a NOTIFICATION passed."""
    UPDATES = 4
    """Whole UPDATE messages, their headers checked."""
    REFRESH = 5
    """The body of a ROUTE-REFRESH message."""
    SHUTDOWN = 6


class Command(StrEnum):
    """A line is the command, a session serial and octets in hex."""

    READY = "ready"
    SEND = "send"
    """Whole BGP messages."""
    RESET = "reset"
    """The body of the NOTIFICATION that ends the session."""
    SENT = "sent"
    """The plugin has announced all it has: to a new session, or for this ROUTE-REFRESH request."""


def command_line(command: Command, serial: int = 0, octets: bytes = b"") -> bytes:
    return f"{command} {serial} {octets.hex()}\n".encode()


def parse_command(line: str) -> tuple[Command, int, bytes]:
    command, serial, *octets = line.split()
    return Command(command), int(serial), bytes.fromhex("".join(octets))

"""Where the daemon's socket is, for the daemon and its clients alike."""

import os
from pathlib import Path

import click

SYSTEM_SOCKET = Path("/run/bgpsrte/bgpsrte.sock")


def own_socket() -> Path:
    """Where this user's daemon listens unless told otherwise."""
    if os.geteuid() == 0:
        return SYSTEM_SOCKET
    if runtime := os.environ.get("XDG_RUNTIME_DIR"):
        return Path(runtime) / "bgpsrte.sock"
    return Path.home() / ".cache" / "bgpsrte" / "bgpsrte.sock"


def _running_socket() -> Path:
    own = own_socket()
    return SYSTEM_SOCKET if SYSTEM_SOCKET.parent.exists() and not own.exists() else own


socket_option = click.option(
    "--socket",
    type=click.Path(path_type=Path),
    envvar="BGPSRTE_SOCKET",
    default=_running_socket,
    help=f"The daemon's Unix socket.  [default: $BGPSRTE_SOCKET, this user's, or {SYSTEM_SOCKET}]",
)

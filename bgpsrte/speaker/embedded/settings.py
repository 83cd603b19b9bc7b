"""ExaBGP's `exabgp_*` settings: the user's are honoured, and its log is quiet otherwise."""

import logging
import os
from collections.abc import Callable

from bgpsrte.errors import Failure
from bgpsrte.wire.text import printable

log = logging.getLogger("bgpsrte.exabgp")

# ExaBGP logs these as errors. They are routine, or reported by us with their cause.
_ROUTINE = (
    "performing shutdown",
    "scheduling ",
    "SIG",
    "signal deferred",
    "processing ",
    "closing the session without notification",
    "could not load/reload configuration",
    "unset exabgp.tcp.bind",
    "and check that no other daemon",
    "Too many death",
)


def apply_settings() -> None:
    # With this set, ExaBGP would run our own executable as its named-pipe client.
    os.environ.pop("exabgp_cli_pipe", None)
    try:
        from exabgp.environment import getenv

        settings = getenv()
    except ValueError as error:
        raise Failure(f"ExaBGP environment setting: {error}") from error
    from exabgp.logger import log as exabgp_log

    exabgp_log.init(settings)
    if not is_chosen("log."):
        exabgp_log.logger = staticmethod(_forward)


def is_chosen(prefix: str) -> bool:
    """Whether the environment or ExaBGP's env file holds a setting whose dotted name begins so."""
    from exabgp.environment import Env

    wanted = f"exabgp.{prefix}".replace(".", "_")
    return any(name.replace(".", "_").startswith(wanted) for name in (*os.environ, *Env.iter_env(diff=True)))


def _forward(_emit: object, message: Callable[[], str], _source: str, level: str) -> None:
    if level in ("ERROR", "ERR", "CRITICAL", "FATAL") and not (text := message()).startswith(_ROUTINE):
        log.error("%s", printable(" ".join(text.split())))

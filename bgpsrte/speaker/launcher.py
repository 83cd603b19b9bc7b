"""Runs ExaBGP in this process with the plugin attached."""

from importlib.metadata import version
from pathlib import Path

from bgpsrte.errors import Failure

EXABGP_VERSION = "5.0.15"


def launch(exabgp_conf: Path, plugin_command: list[str]) -> int:
    """Serves until SIGTERM or SIGINT (0), or until the plugin cannot be kept running (1).

    If the file declares `bgpsrte plugin` itself, that command is run instead, followed by
    whatever follows the word `plugin` in `plugin_command`.
    """
    if (found := version("exabgp")) != EXABGP_VERSION:
        raise Failure(f"ExaBGP {found} is installed; bgpsrte needs exactly {EXABGP_VERSION}")
    # ExaBGP reads its settings while it is imported, so they come first.
    from bgpsrte.speaker.embedded.settings import apply_settings

    apply_settings()
    try:
        from bgpsrte.speaker.embedded.reactor import HeadendReactor
    except (ImportError, AttributeError) as error:
        raise Failure(f"the installed ExaBGP is not a stock {EXABGP_VERSION}: {error}") from error
    return HeadendReactor(exabgp_conf, plugin_command).serve()

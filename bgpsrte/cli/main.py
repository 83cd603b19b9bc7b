"""The `bgpsrte` command. A subcommand's module is imported only when it is used."""

import importlib
import os
import sys
from contextlib import suppress
from pathlib import Path

import click

from bgpsrte import __version__
from bgpsrte.errors import Failure
from bgpsrte.wire.text import printable

_IS_COMPILED = any(Path(__file__).parent.parent.glob("engine/*.so"))
_MODULES = {
    "run": "run",
    "show": "show",
    "explain": "show",
    "ping": "probe",
    "trace": "probe",
    "get": "get",
    "events": "get",
    "peer": "operate",
    "reload": "operate",
    "log-level": "operate",
    "announce": "announce",
    "withdraw": "announce",
    "replay": "replay",
    "decode": "decode",
    "check": "check",
    "clean": "run",
    "demo": "demo",
    "lab": "lab",
    "init": "init",
    "plugin": "run",
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULES:
            return None
        command: click.Command = getattr(
            importlib.import_module(f"bgpsrte.cli.{_MODULES[cmd_name]}"), cmd_name.replace("-", "_")
        )
        return command

    def invoke(self, ctx: click.Context) -> object:
        try:
            result = super().invoke(ctx)
            sys.stdout.flush()
        except Failure as failure:
            with suppress(OSError):
                sys.stdout.flush()  # So that the message comes last, where both go to one pipe.
            click.echo("bgpsrte: " + "\n".join(map(printable, str(failure).split("\n"))), err=True)
            ctx.exit(1)
        except BrokenPipeError:
            # The reader, `head` say, has had enough. Python must not try to flush again at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            ctx.exit(0)
        return result


@click.group("bgpsrte", cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__ + " (compiled)" * _IS_COMPILED, prog_name="bgpsrte")
def main() -> None:
    """An SR Policy headend for Linux.

    \b
    Examples:
      bgpsrte demo
      bgpsrte run exabgp.conf
      bgpsrte show policies
      bgpsrte explain 10.0.0.1
      bgpsrte replay session.pcap --timeline

    \b
    Shell completion (also zsh_source, fish_source):
      eval "$(_BGPSRTE_COMPLETE=bash_source bgpsrte)"
    """

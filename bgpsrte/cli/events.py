"""`bgpsrte events`."""

import json
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from bgpsrte.cli.sockets import socket_option
from bgpsrte.wire.text import printable


@click.command(short_help="Follow the daemon's notifications.")
@click.option("--format", "form", type=click.Choice(["text", "json"]), default="text", show_default=True)
@socket_option
def events(form: str, socket: Path) -> None:
    """Print each YANG notification on one line as it happens, until interrupted.

    \b
    Examples:
      bgpsrte events
      bgpsrte events --format json >> events.jsonl
    """
    from bgpsrte.cli.client import Client

    with suppress(KeyboardInterrupt):
        for event in Client(socket).events():
            click.echo(json.dumps({"ietf-restconf:notification": event}) if form == "json" else _line(event))


def _line(event: dict[str, Any]) -> str:
    name, content = next(item for item in event.items() if item[0] != "eventTime")
    return printable(" ".join([event["eventTime"], _local(name), *_leaves("", content)]))


def _leaves(name: str, value: object) -> Iterator[str]:
    if isinstance(value, dict):
        for member, inner in value.items():
            yield from _leaves(f"{name}.{_local(member)}".lstrip("."), inner)
    elif isinstance(value, list):
        for item in value:
            yield from _leaves(name, item)
    elif isinstance(value, str) and value and " " not in value:
        yield f"{name}={_local(value) if value.startswith(('ietf-', 'bgpsrte:')) else value}"
    else:
        yield f"{name}={json.dumps(value, ensure_ascii=False)}"


def _local(name: str) -> str:
    return name.split(":", 1)[-1]

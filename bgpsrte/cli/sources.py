"""The options that choose between the daemon and a capture, and the source that they lead to."""

import codecs
import json
import re
from collections.abc import Callable, Iterable, Iterator
from ipaddress import IPv4Address, ip_address, ip_network
from pathlib import Path
from typing import Any, TypeVar

import click
from click.core import ParameterSource

from bgpsrte.cli.client import Client, socket_option
from bgpsrte.cli.views.source import AlikeEntry, Source
from bgpsrte.engine.forwarding import PolicyKey
from bgpsrte.model.rfc7951 import Json
from bgpsrte.wire.reader import Cache

F = TypeVar("F", bound=Callable[..., Any])

COLOR = click.IntRange(0, 2**32 - 1)
CAPTURE = click.Path(path_type=Path, allow_dash=True, readable=False)

_PREFIX_FIRST = re.compile(r'{"prefix": "([0-9a-f.:/]+)"').match
_MOST_ALIKE = 20_000


def policy_key(text: str) -> PolicyKey:
    color, _, endpoint = text.partition(",")
    try:
        return PolicyKey(COLOR(color), ip_address(endpoint.strip()))
    except (ValueError, click.BadParameter):
        raise ValueError(f"{text!r} is not COLOR,ENDPOINT, such as 100,192.0.2.4") from None


def destination(text: str) -> str:
    try:
        ip_network(text, strict=False)
    except ValueError:
        raise ValueError(f"{text!r} is neither an IP prefix nor an address") from None
    return text


def format_option(*forms: str) -> Callable[[F], F]:
    return click.option("--format", "form", type=click.Choice(forms), default=forms[0], show_default=True)


def replay_options(command: F) -> F:
    for option in (
        click.option("--lenient", is_flag=True, help="Accept SR Policies without a route target."),
        click.option("--until", type=click.IntRange(1), metavar="FRAME", help="The last frame to apply."),
        click.option(
            "--instance", metavar="RD|NAME", help="The VRF of a BMP feed, or the table of an MRT dump."
        ),
        click.option("--router", metavar="NAME|ADDRESS", help="The router, as `replay --list` shows it."),
        click.option(
            "--router-id", type=IPv4Address, metavar="ID", help="Whose view of the capture to take."
        ),
        click.option("--config", type=click.Path(path_type=Path), help="The configuration to replay under."),
    ):
        command = option(command)
    return command


def source_options(command: F) -> F:
    capture = click.option("--capture", type=CAPTURE, help="Replay this capture, and ask no daemon.")
    return socket_option(capture(replay_options(command)))


def open_source(socket: Path, capture: Path | None, **options: Any) -> Source:
    if capture:
        if click.get_current_context().get_parameter_source("socket") is ParameterSource.COMMANDLINE:
            raise click.UsageError("give either --socket or --capture")
        from bgpsrte.cli.views.replayed import open_capture

        return open_capture(capture, **options)
    if given := [name for name, value in options.items() if value]:
        raise click.UsageError(f"--{given[0].replace('_', '-')} needs --capture")
    return Running(Client(socket))


class Running:
    """The daemon as the source of views."""

    def __init__(self, client: Client) -> None:
        self._client = client

    def get(self, path: str) -> Json:
        found: Json | list[Json] = next(iter(self._client.get(path).values()), {})
        return found[0] if isinstance(found, list) else found

    def entries(self, path: str, fields: str | None = None) -> Iterator[Json]:
        return list_entries(self._client.stream(path, "json", **({"fields": fields} if fields else {})))

    def explain_route(self, destination: str, vrf: str | None, flow: Json | None = None) -> Json:
        given = {"destination": destination} | ({} if vrf is None else {"vrf": vrf})
        return self._client.operation("explain-route", given | (flow or {}))

    def explain_policy(self, color: int, endpoint: str) -> Json:
        return self._client.operation("explain-policy", {"color": color, "endpoint": endpoint})


def list_entries(pieces: Iterable[bytes]) -> Iterator[Json]:
    """The entries of `{"list": [{...}, {...}]}`, each as soon as it is whole.

    A long list of routes has an entry on each line, and most lines end like an earlier one.
    """
    decoder, held, begun = json.JSONDecoder(), "", False
    known: Cache[str, tuple[Json, dict[str, Any]]] = Cache(_MOST_ALIKE)
    for text in codecs.iterdecode(pieces, "utf-8"):
        held += text
        if not begun:
            _, bracket, held = held.partition("[")
            begun = bool(bracket)
        end = 0
        while (start := held.find("{", end)) >= 0:
            first = _PREFIX_FIRST(held, start)
            stop = held.find(",\n", start) if first else -1
            if first and stop > 0 and (found := known.get(held[first.end() : stop])):
                alike, end = AlikeEntry(found[0]), stop
                alike["prefix"], alike.derived = first[1], found[1]
                yield alike
                continue
            try:
                entry, end = decoder.raw_decode(held, start)
            except json.JSONDecodeError:
                break
            if first and end == stop:
                known.keep(held[first.end() : stop], (entry.copy(), {}), 0)
            yield entry
        held = held[end:]

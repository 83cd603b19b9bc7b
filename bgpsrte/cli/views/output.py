"""Writes views to the terminal: tables, wrapped lines, JSON, remarks and a progress bar.

Lines fit the terminal, or else 100 columns, and never lose a character. Table libraries shorten a cell that
is too wide, or fold it in mid-address, and need every row before they print the first. Here the columns that
do not fit move to lines under their row, and rows go out in pages. All text passes through `printable`, so
the only escape sequences are our own colours.
"""

import json
import os
import shutil
import sys
import textwrap
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from itertools import islice
from pathlib import Path
from typing import BinaryIO, NamedTuple, TypeVar

import click

from bgpsrte.cli.views.source import AlikeEntry, Source
from bgpsrte.model.rfc7951 import STATUS, Json
from bgpsrte.wire.text import printable

T = TypeVar("T")

_USUAL_WIDTH, _LEAST_WIDTH = 100, 40
_GAP = "  "
_PAGE = 1000
_NARROWEST = 24
_COLORS = {
    **dict.fromkeys(("up", "established", "programmed"), "green"),
    **dict.fromkeys(("pending", "dry-run"), "yellow"),
    **dict.fromkeys(("down", "idle", "shut", "refused", "dropping"), "red"),
}
_STATE_COLUMNS = ("STATE", "KERNEL")


class Row(NamedTuple):
    cells: Mapping[str, Hashable]
    """By heading. None is an empty cell, and a column of nothing else is left out."""
    notes: Sequence[str] = ()


@cache
def line_width() -> int:
    """What goes to a file or a pipe is the same in any terminal."""
    if not sys.stdout.isatty():
        return _USUAL_WIDTH
    return max(shutil.get_terminal_size((_USUAL_WIDTH, 0)).columns, _LEAST_WIDTH)


def wrapped(text: str, indent: int = 0, hanging: int = 2) -> list[str]:
    """Spaces at the start of the text add to the indent."""
    text = " " * indent + printable(text)
    indent = len(text) - len(text.lstrip())
    if len(text) <= line_width():
        return [text]
    margin = " " * min(indent + hanging, line_width() // 2)
    return textwrap.wrap(text, line_width(), subsequent_indent=margin, break_on_hyphens=False)


def heading(text: str, indent: int = 0) -> list[str]:
    return [click.style(line, bold=True) for line in wrapped(text, indent)]


def facts(pairs: Iterable[tuple[str, object]], indent: int = 2) -> Iterator[str]:
    """Labelled values, aligned, without the empty ones."""
    for label, value in pairs:
        if value is not None and value != "":
            yield from wrapped(f"{label:<13} {value}", indent, hanging=14)


def table(entries: Iterable[T], row: Callable[[T], Row], title: str | None = None) -> Iterator[str]:
    """Nothing at all, not even the title, where there is no entry."""
    rows = map(row, entries)
    while page := list(islice(rows, _PAGE)):
        if title:
            yield from heading(title)
            title = None
        yield from _page(page)


def paragraphs(blocks: Iterable[Iterable[str]], otherwise: str | None = None) -> Iterator[str]:
    """The blocks that have any line, with an empty line between them."""
    printed = False
    for block in blocks:
        for number, line in enumerate(block):
            if printed and not number:
                yield ""
            printed = True
            yield line
    if otherwise and not printed:
        yield otherwise


def _page(rows: Sequence[Row]) -> Iterator[str]:
    """Column by column, since a table may have a million rows."""
    columns: dict[str, list[str]] = {}
    for name in rows[0].cells:
        values = [row.cells.get(name) for row in rows]
        texts = {value: "" if value is None else printable(str(value)) for value in set(values)}
        if any(texts.values()):
            columns[name] = list(map(texts.__getitem__, values))
    widths = _widths({name: [name, *set(cells)] for name, cells in columns.items()})
    yield click.style(_GAP.join(name.ljust(width) for name, width in widths.items()).rstrip(), bold=True)
    shown: list[Sequence[str]] = []
    overflow: Sequence[list[str]] = [[]] * len(rows)
    for name, width in widths.items():
        if name in _STATE_COLUMNS or max(map(len, columns[name])) > width:
            made = {text: _cell(name, text or "-", width) for text in set(columns[name])}
            padded, overflow = zip(*map(made.__getitem__, columns[name]), strict=True)
            shown.append(padded)
        else:
            shown.append([(text or "-").ljust(width) for text in columns[name]])
    moved = list(columns)[len(widths) :]
    for number, (row, *cells) in enumerate(zip(rows, *shown, strict=True)):
        yield _GAP.join(cells).rstrip()
        yield from overflow[number]
        for other in moved:
            if text := columns[other][number]:
                yield from wrapped(f"{other.lower()}: {text}", 2)
        for note in row.notes:
            yield from wrapped(note, 2)


def _widths(columns: Mapping[str, Sequence[str]]) -> dict[str, int]:
    """Of the leading columns that fit. The last of them may wrap between words."""
    widths: dict[str, int] = {}
    room = line_width()
    for name, cells in columns.items():
        width = max(map(len, cells))
        if width > room:
            longest = max(len(word) for cell in cells for word in cell.split())
            if room >= max(longest, _NARROWEST) or not widths:
                widths[name] = room
            break
        widths[name] = width
        room -= width + len(_GAP)
    return widths


def _cell(name: str, text: str, width: int) -> tuple[str, list[str]]:
    """The padded cell, and any further lines that it needs as the last column."""
    more = list[str]()
    if len(text) > width:
        text, *more = textwrap.wrap(text, width, break_on_hyphens=False) or [""]
    color = _COLORS.get(text) if name in _STATE_COLUMNS else None
    padded = (click.style(text, fg=color) if color else text) + " " * (width - len(text))
    return padded, [" " * (line_width() - width) + line for line in more]


_json_text = json.JSONEncoder(check_circular=False).encode
JSON_VERSION = 1
TABLE_LIMIT = 1000


def remark(text: str) -> None:
    print(f"bgpsrte: {printable(text)}", file=sys.stderr)


def caveats(source: Source) -> Json:
    """Says on stderr why the kernel may not do what a view shows, and returns that for JSON."""
    dataplane = source.get(f"{STATUS}/dataplane")
    if dataplane["reachability-assumed"]:
        remark("no kernel is asked or programmed: the reachability of first SIDs and next hops is assumed")
    if dataplane["holding"]:
        remark("the entries of an earlier run keep forwarding until every peer has sent its routes")
    for warning in dataplane.get("warning", ()):
        remark(warning["reason"])
    return {"reachability-assumed": dataplane["reachability-assumed"]}


def limited(view: Json, limit: int, advice: str) -> Json:
    """No more than `limit` entries of each list are fetched; 0 means all."""

    def first(name: str, entries: Iterator[Json]) -> Iterator[Json]:
        yield from islice(entries, limit)
        if next(entries, None) is not None:
            remark(f"only the first {limit:,} {name} are shown; {advice}")

    return {name: first(name, v) if limit and isinstance(v, Iterator) else v for name, v in view.items()}


def write_lines(lines: Iterable[str]) -> None:
    plain = not sys.stdout.isatty() or bool(os.environ.get("NO_COLOR"))
    sys.stdout.writelines(f"{click.unstyle(line) if plain else line}\n" for line in lines)


def _entry_text(entry: object) -> str:
    if not isinstance(entry, AlikeEntry):
        return _json_text(entry)
    start = f'{{"prefix": "{entry["prefix"]}"'
    if not (ending := entry.derived.get("json")):
        ending = entry.derived["json"] = _json_text(entry).removeprefix(start)
    return f"{start}{ending}"


def write_json(view: Json) -> None:
    """One object. Its lists are written as they are fetched, an entry to a line."""
    write = sys.stdout.write
    write(f'{{"version": {JSON_VERSION}')
    for name, value in view.items():
        write(f",\n {json.dumps(name)}: ")
        if isinstance(value, Iterator):
            write("[")
            for number, entry in enumerate(value):
                write(f"{',' * bool(number)}\n  {_entry_text(entry)}")
            write("]")
        else:
            write(json.dumps(value))
    write("}\n")


@contextmanager
def reading(source: Path | BinaryIO, *, shown: bool = True) -> Iterator[Callable[[int], None] | None]:
    """Gives the `progress` callback of the capture readers, or None unless stderr is a terminal.

    The cursor stays at the start of the line, so a remark that comes meanwhile takes its place.
    """
    if not (shown and sys.stderr.isatty()):
        yield None
        return
    size = source.stat().st_size if isinstance(source, Path) and source.is_file() else 0
    latest = ""

    def show(text: str) -> None:
        nonlocal latest
        if text != latest:
            click.echo(f"{text:<{len(latest)}}\r", nl=False, err=True)
            latest = text

    try:
        yield lambda octets: show(f"reading: {octets / size:.0%}" if size else f"reading: {octets >> 20} MiB")
    finally:
        show("")

"""Loads the ExaBGP file with ExaBGP's parser, then adds the plugin to what it says."""

import logging
import os
import re
import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from exabgp.configuration import configuration
from exabgp.configuration.core.format import tokens

from bgpsrte.documents import read_text
from bgpsrte.errors import Failure
from bgpsrte.speaker.embedded.extension import overriding
from bgpsrte.speaker.embedded.families import HeadendNeighbor, register_families
from bgpsrte.speaker.embedded.settings import is_chosen
from bgpsrte.wire.text import printable

log = logging.getLogger(__name__)

PLUGIN = "bgpsrte plugin"
"""The plugin's process name, which no file can spell."""

_CONTINUED = re.compile(r"^(?:.*\\\n)+.*", re.MULTILINE)
# In these sections every statement but `inherit` reads all the words that it uses, and no more.
_PLAIN_SECTIONS = ("neighbor", "template-neighbor", "family", "add-path", "capability", "nexthop")

register_families()
configuration.ParseNeighbor = HeadendNeighbor


@overriding("reload", "_reload", "_cleanup", "run")
class HeadendConfiguration(configuration.Configuration):  # type: ignore[misc]
    neighbors: dict[str, Any]
    processes: dict[str, dict[str, Any]]

    def __init__(self, path: Path, plugin_command: list[str]) -> None:
        super().__init__([], text=True)
        self._path = path
        self._plugin_command = plugin_command
        self._statement_lines: list[int] = []
        self.tokeniser._tokenise = self._statements
        # So that `run bgpsrte plugin;` finds this installation: ExaBGP takes the last match.
        os.environ["PATH"] = os.pathsep.join([*os.get_exec_path(), str(Path(sys.executable).parent)])

    def reload(self) -> bool:
        """A bad file is a Failure at start. Later it is logged and changes nothing."""
        neighbors, processes = self.neighbors, self.processes
        try:
            self._parse()
            self._refuse_shared_addresses()
            self._attach_plugin()
        except Failure as failure:
            if PLUGIN not in processes:
                raise
            log.error("%s; the running configuration stays", failure)
            self.neighbors, self.processes = neighbors, processes
            self.error.clear()
            return False
        if not self.neighbors:
            log.warning("%s declares no neighbor", self._path)
        return True

    def run(self, name: str, command: str) -> bool:
        """One statement. ExaBGP drops the words after its value, such as a second statement."""
        accepted: bool = super().run(name, command)
        plain = name in _PLAIN_SECTIONS and command not in ("inherit", "description")
        if accepted and plain and self.tokeniser.iterate():
            log.warning(
                "%sthe words after the value of %s are ignored; is a ; missing?", self._where(), command
            )
        return accepted

    def _parse(self) -> None:
        self._configurations = [_CONTINUED.sub(_joined, read_text(self._path))]
        # ExaBGP clears its parser only after a success, and would refuse a mended file.
        self._cleanup()
        self._statement_lines = []
        self.tokeniser.iterate.fname = str(self._path.resolve())
        try:
            if self._reload():
                return
            cause = str(self.error)
        except Failure:
            raise
        except Exception as error:  # The parser reports bad values with exceptions of any class.
            cause = str(error) or type(error).__name__
        if cause.endswith("no data"):
            self.neighbors, self.processes = {}, {}
            return
        raise Failure(self._where() + _one_line(cause))

    def _where(self) -> str:
        lines = self._statement_lines[: self.tokeniser.number]
        return f"{self._path}: line {lines[-1]}: " if lines else f"{self._path}: "

    def _statements(self, lines: Iterable[str]) -> Iterator[list[str]]:
        """ExaBGP counts statements and calls them lines; this notes where each really is.

        It would also silently lose the neighbours after an unbalanced brace, and a statement that a } ends.
        """
        number = depth = 0

        def counted() -> Iterator[str]:
            nonlocal number
            for line in lines:
                number += 1
                yield line

        try:
            for statement in tokens(counted()):
                self._statement_lines.append(number)
                words = [word for _, _, word in statement]
                depth += (words[-1:] == ["{"]) - (words[-1:] == ["}"])
                if depth < 0:
                    raise ValueError("this } closes nothing")
                if words[-1:] == ["}"] and words[:-1]:
                    raise ValueError("a ; is missing before the }")
                yield words
        except ValueError as error:
            # ExaBGP's own words would quote the line, which may hold a password.
            unended = str(error).startswith("invalid syntax")
            cause = "the line does not end with ; or {, or a quote is not closed" if unended else str(error)
            raise Failure(f"{self._path}: line {number}: {printable(cause)}") from error
        if depth:
            raise Failure(f"{self._path}: a {{ is not closed by the end of the file")

    def _refuse_shared_addresses(self) -> None:
        addresses = Counter(str(neighbor["peer-address"]) for neighbor in self.neighbors.values())
        for address, count in addresses.items():
            if count > 1:
                raise Failure(
                    f"{self._path}: {count} neighbors have the address {address}; a peer needs its own"
                )
        for neighbor in self.neighbors.values():
            if neighbor["capability"]["multi-session"]:
                raise Failure(f"{self._path}: {neighbor['peer-address']}: multi-session is not supported")

    def warn_if_nobody_listens(self) -> None:
        if is_chosen("tcp.bind") or any(neighbor["listen"] for neighbor in self.neighbors.values()):
            return
        for neighbor in self.neighbors.values():
            if neighbor["passive"]:
                address = neighbor["peer-address"]
                log.warning("%s: %s is passive, but nothing listens; add `listen 179;`", self._path, address)

    def _attach_plugin(self) -> None:
        declared = [name for name, process in self.processes.items() if _runs_plugin(process["run"])]
        if len(declared) > 1:
            raise Failure(f"{self._path}: processes {' and '.join(declared)} both run the plugin")
        plugin: dict[str, Any] = {"run": self._plugin_command, "encoder": "json", "respawn": True}
        for name in declared:
            plugin = self.processes.pop(name)
            if "plugin" in self._plugin_command:
                plugin["run"] += self._plugin_command[self._plugin_command.index("plugin") + 1 :]
            # The plugin hears of every neighbour in records, whatever the file subscribes it to.
            for neighbor in self.neighbors.values():
                for subscribers in neighbor.api.values():
                    subscribers[:] = [other for other in subscribers if other != name]
        self.processes[PLUGIN] = plugin


def _joined(continued: re.Match[str]) -> str:
    """As one line, then blank ones so that later lines keep their numbers."""
    return continued[0].replace("\\\n", " ") + "\n" * continued[0].count("\n")


def _runs_plugin(command: list[str]) -> bool:
    return any(
        Path(word).name == "bgpsrte" and command[at + 1 : at + 2] == ["plugin"]
        for at, word in enumerate(command)
    )


def _one_line(report: str) -> str:
    """The cause alone, without ExaBGP's heading and syntax summary."""
    if report.startswith("\nsyntax error in section"):
        report = report.partition("\n\n")[2]
    return printable(next((line for line in report.splitlines() if line.strip()), "not valid").strip())

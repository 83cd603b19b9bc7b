"""Reads the ExaBGP file with ExaBGP's parser."""

import logging
import os
import re
import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from ipaddress import ip_address, ip_network
from pathlib import Path
from typing import Any

from exabgp.bgp.message.update.nlri import NLRI
from exabgp.configuration import configuration
from exabgp.configuration.core.format import tokens
from exabgp.configuration.neighbor import ParseNeighbor
from exabgp.configuration.neighbor.family import ParseFamily
from exabgp.environment import getenv
from exabgp.protocol.family import AFI, SAFI
from exabgp.rib import RIB

from bgpsrte.documents import read_text
from bgpsrte.documents.fields import did_you_mean
from bgpsrte.engine.events import Neighbors
from bgpsrte.errors import Failure
from bgpsrte.speaker.embedded.neighbor import (
    HEADEND_FAMILIES,
    LONGEST_RESTART_TIME,
    NeighborConfig,
    Section,
    check_neighbor,
    offer_ipv6_next_hops,
    without_effect,
)
from bgpsrte.speaker.embedded.transport import ListenAddress, listen_addresses
from bgpsrte.wire.family import Safi
from bgpsrte.wire.text import printable

log = logging.getLogger(__name__)

_CONTINUED = re.compile(r"^(?:.*\\\n)+.*", re.MULTILINE)
# In these sections every statement but `inherit` reads all the words that it uses, and no more.
_PLAIN_SECTIONS = ("neighbor", "template-neighbor", "family", "add-path", "capability", "nexthop")
_FALSE_WHEN_BARE = ("md5-base64", "adj-rib-in", "adj-rib-out", "manual-eor", "software-version")
_SR_POLICY = SAFI.create(int(Safi.SR_POLICY))
_POLICY_FAMILIES = [(AFI.ipv4, _SR_POLICY), (AFI.ipv6, _SR_POLICY)]


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gives those that reading a file logs."""
    warnings: list[str] = []

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            warnings.append(record.getMessage())

    log.addHandler(collector := Collector())
    try:
        yield warnings
    finally:
        log.removeHandler(collector)


def bound_addresses() -> list[ListenAddress]:
    """Where ExaBGP's settings have it listen, whatever the file says."""
    tcp = getenv().tcp
    return [ListenAddress(ip_address(ip.top()), tcp.port) for ip in tcp.bind]


class _NeighborParser(ParseNeighbor):  # type: ignore[misc]
    def __init__(self, *arguments: object) -> None:
        super().__init__(*arguments)
        self.sections: list[Section] = []

    def _post_get_scope(self) -> Section:
        """ExaBGP passes over an unknown template, lets a known one overrule, and checks no port."""
        own = dict(self.scope.get())
        for name in own.get("inherit", ()):
            if name != "," and name not in self.scope._all["template"].get("neighbor", {}):
                raise ValueError(f"this neighbor inherits {name}, but no such template comes before it")
        local: Section = super()._post_get_scope()
        if overruled := [key for key, value in own.items() if str(local.get(key, value)) != str(value)]:
            log.warning(
                "neighbor %s: a template overrules its own %s", own["peer-address"], ", ".join(overruled)
            )
        for keyword in ("listen", "connect"):
            if not 0 <= local.get(keyword, 0) < 2**16:
                raise ValueError(f"this neighbor has {keyword} {local[keyword]}, but ports end at 65535")
        self.sections.append(dict(local))
        # A restarted plugin relearns routes by route refresh, and keeps the only copy of them.
        local["capability"] = {"route-refresh": True} | local.get("capability", {})
        local.setdefault("adj-rib-in", False)
        # ExaBGP joins the lists of all the keys that it knows, so any one will do.
        if not local.get("family"):
            local["family"] = {"ipv4": HEADEND_FAMILIES}
        elif "all" in local["family"]:
            local["family"] = {"ipv4": [*NLRI.known_families(), *_POLICY_FAMILIES]}
        if "all" in local.get("add-path", ()):
            del local["add-path"]
        return local


configuration.ParseNeighbor = _NeighborParser
SAFI.names[_SR_POLICY], SAFI.codes["sr-policy"] = "sr-policy", _SR_POLICY
for _family in _POLICY_FAMILIES:
    ParseFamily.convert[_family[0].name()]["sr-policy"] = _family


class HeadendConfiguration(configuration.Configuration):  # type: ignore[misc]
    """One reading of the file. It shares nothing with the running one, so a Failure changes nothing."""

    neighbors: dict[str, Any]
    processes: dict[str, dict[str, Any]]

    def __init__(self, path: Path, plugin_command: list[str]) -> None:
        super().__init__([_CONTINUED.sub(_joined, read_text(path))], text=True)
        self.plugin_command = plugin_command
        self.respawn_plugin = bool(getenv().api.respawn)
        self._path = path
        self._statement_lines: list[int] = []
        self._section = "root"
        self._parse()
        self.neighbor_configs = self._read_neighbors()
        self._take_out_plugin()
        ports = [*bound_addresses(), *listen_addresses([each.tcp for each in self.neighbor_configs])]
        for config in self.neighbor_configs:
            if config.passive and not any(port.serves(config.tcp) for port in ports):
                log.warning("%s: %s is passive, but nothing listens; add `listen 179;`", path, config)

    def summary(self) -> Neighbors:
        neighbors = tuple(each.summary() for each in self.neighbor_configs if not each.is_range)
        return Neighbors(neighbors, tuple(each.tcp.peers for each in self.neighbor_configs if each.is_range))

    def changes_since(self, before: "HeadendConfiguration") -> str:
        """A neighbour counts as changed if it needs a new session."""
        old, new = (
            {each.tcp.peers: each.session_options for each in file.neighbor_configs}
            for file in (before, self)
        )
        kept = old.keys() & new.keys()
        changed = sum(old[peers] != new[peers] for peers in kept)
        return f"neighbors: {len(new) - len(kept)} added, {changed} changed, {len(old) - len(kept)} removed"

    def run(self, name: str, command: str) -> bool:
        """One statement. ExaBGP drops the words after its value, such as a second statement."""
        self._section = name
        accepted: bool = super().run(name, command)
        plain = name in _PLAIN_SECTIONS and command not in ("inherit", "description")
        if accepted and plain and self.tokeniser.iterate():
            log.warning(
                "%sthe words after the value of %s are ignored; is a ; missing?", self._where(), command
            )
        if accepted and plain and command in _FALSE_WHEN_BARE and self.tokeniser.line[1:] == [";"]:
            log.warning("%s%s without a value means false", self._where(), command)
        return accepted

    def _parse(self) -> None:
        # So that `run bgpsrte plugin;` finds this installation: ExaBGP takes the last match.
        if os.get_exec_path()[-1] != (own := str(Path(sys.executable).parent)):
            os.environ["PATH"] = os.pathsep.join([*os.get_exec_path(), own])
        RIB._cache.clear()
        self.tokeniser._tokenise = self._statements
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
        raise Failure(self._where() + _one_line(cause) + self._likely_word(cause))

    def _likely_word(self, cause: str) -> str:
        if not (unknown := re.search(r'invalid keyword "(.*)"|section (\S+) is invalid in (\S+),', cause)):
            return ""
        known = self._structure[unknown[3] or self._section]["sections" if unknown[2] else "commands"]
        return did_you_mean(unknown[2] or unknown[1], [word for word in known if isinstance(word, str)])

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

    def _read_neighbors(self) -> list[NeighborConfig]:
        sections = self.neighbor.sections
        if not sections:
            log.warning("%s declares no neighbor", self._path)
        addresses = Counter(ip_network(repr(section["peer-address"]), strict=False) for section in sections)
        for address, count in addresses.items():
            if count > 1:
                shown = address if address.num_addresses > 1 else address.network_address
                raise Failure(
                    f"{self._path}: {count} neighbors have the address {shown}; a peer needs its own"
                )
        for section in sections:
            if section.get("capability", {}).get("multi-session"):
                raise Failure(f"{self._path}: {section['peer-address']}: multi-session is not supported")
        return [self._read_neighbor(*pair) for pair in zip(self.neighbors.values(), sections, strict=True)]

    def _read_neighbor(self, neighbor: Any, section: Section) -> NeighborConfig:
        offer_ipv6_next_hops(neighbor, section)
        config = NeighborConfig(neighbor)
        try:
            check_neighbor(config)
        except ValueError as error:
            raise Failure(f"{self._path}: neighbor {config}: {error}") from error
        for remark in without_effect(config, section):
            log.warning("%s: neighbor %s: %s", self._path, config, remark)
        if neighbor["capability"]["graceful-restart"] > LONGEST_RESTART_TIME:
            neighbor["capability"]["graceful-restart"] = LONGEST_RESTART_TIME
        return NeighborConfig(neighbor)

    def _take_out_plugin(self) -> None:
        """The launcher runs the plugin itself, also where the file declares it as a process."""
        declared = [name for name, process in self.processes.items() if _runs_plugin(process["run"])]
        if len(declared) > 1:
            raise Failure(f"{self._path}: processes {' and '.join(declared)} both run the plugin")
        for name in declared:
            process, own = self.processes.pop(name), self.plugin_command
            self.plugin_command = process["run"] + (own[own.index("plugin") + 1 :] if "plugin" in own else [])
            self.respawn_plugin &= process["respawn"]
            # The plugin hears of every neighbour in records, whatever the file subscribes it to.
            for neighbor in self.neighbors.values():
                for subscribers in neighbor.api.values():
                    subscribers[:] = [other for other in subscribers if other != name]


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

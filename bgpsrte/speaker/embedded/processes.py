"""ExaBGP's process API, with the plugin as one process that is treated with more care."""

import logging
import os
from collections.abc import Callable, Iterator
from typing import Any

from exabgp.reactor.api.processes import ProcessError, Processes

from bgpsrte.errors import Failure
from bgpsrte.speaker.embedded.configuration import PLUGIN
from bgpsrte.speaker.embedded.extension import overriding
from bgpsrte.speaker.embedded.plugin import Plugin
from bgpsrte.speaker.records import LAUNCHED, Command, parse_command
from bgpsrte.wire.text import printable

log = logging.getLogger(__name__)

_REFUSED_TO_START = (1, 2)


@overriding("_start", "_terminate", "_handle_problem", "_record_respawn", "broken", "received", "terminate")
class HeadendProcesses(Processes):  # type: ignore[misc]
    plugin: Plugin

    def __init__(self, obey: Callable[[Command, int, bytes], None], stopping: Callable[[], bool]) -> None:
        super().__init__()
        self._obey = obey
        self._stopping = stopping

    def received(self) -> Iterator[tuple[str, str]]:
        for name, line in super().received():
            if name != PLUGIN:
                yield name, line
                continue
            try:
                command = parse_command(line)
            except ValueError:
                log.warning("the plugin printed: %s", printable(line[:200]))
            else:
                self._obey(*command)

    def broken(self, neighbor: Any) -> bool:
        """ExaBGP would leave the sessions open but unserved, and nobody would be told."""
        if super().broken(neighbor):
            raise _giving_up(f"ExaBGP cannot run or write to its process {self._broken[0]}")
        return False

    def terminate(self) -> None:
        running = self._forget_plugin()
        if self._process:
            super().terminate()
        if running:
            # After a fault the plugin sees only the end of its input, and keeps forwarding.
            self.plugin.stop(orderly=self._stopping())

    def _start(self, name: str) -> None:
        if name != PLUGIN or name in self._process:
            super()._start(name)
            return
        os.environ[LAUNCHED] = "1"
        super()._start(name)
        del os.environ[LAUNCHED]
        if name not in self._process:
            raise Failure(f"cannot start the plugin: {self._configuration[name]['run'][0]}")
        self.plugin = Plugin(self._process[name])

    def _terminate(self, name: str) -> Any:
        """A reload that restarts processes spares the plugin, which would clear the kernel."""
        return None if name == PLUGIN else super()._terminate(name)

    def _handle_problem(self, name: str) -> None:
        if name != PLUGIN:
            super()._handle_problem(name)
        elif self._forget_plugin():
            self._replace_plugin()

    def _record_respawn(self, name: str) -> None:
        try:
            super()._record_respawn(name)
        except ProcessError:
            raise _giving_up(f"process {name} keeps ending") from None

    def _replace_plugin(self) -> None:
        was_ready = self.plugin.ready
        code = self.plugin.reap(seconds=1)
        if self._stopping():
            return
        if code in _REFUSED_TO_START and not was_ready:
            raise ProcessError  # It has said why.
        ending = f"was killed by signal {-code}" if code < 0 else f"exited with code {code}"
        if not (self.respawn_number and self._restart[PLUGIN]):
            raise _giving_up(f"the plugin {ending} and respawning is off")
        self._record_respawn(PLUGIN)
        log.warning("the plugin %s; starting it again", ending)
        self._start(PLUGIN)

    def _forget_plugin(self) -> bool:
        process = self._process.pop(PLUGIN, None)
        self._buffer.pop(PLUGIN, None)
        self._update_fds()
        return process is not None


def _giving_up(reason: str) -> Any:
    log.error("%s; stopping", reason)
    return ProcessError()

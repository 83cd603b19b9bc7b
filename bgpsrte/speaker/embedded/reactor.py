"""ExaBGP's main loop, with our subclasses in place, our signals and an exit code that tells the truth."""

import os
import select
import signal
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from exabgp.reactor import listener, loop, peer
from exabgp.reactor.interrupt import Signal
from exabgp.reactor.network.error import NetworkError

from bgpsrte.errors import Failure
from bgpsrte.speaker.embedded.configuration import HeadendConfiguration
from bgpsrte.speaker.embedded.extension import overriding
from bgpsrte.speaker.embedded.peer import HeadendPeer
from bgpsrte.speaker.embedded.processes import HeadendProcesses
from bgpsrte.speaker.embedded.protocol import RelayingProtocol
from bgpsrte.speaker.embedded.settings import is_chosen
from bgpsrte.speaker.records import Command, Record

loop.Peer = listener.Peer = HeadendPeer
peer.Protocol = RelayingProtocol


@overriding("sigterm", "sighup")
class HeadendSignals(Signal):  # type: ignore[misc]
    """ExaBGP drops a signal that arrives while it handles another. These two are never dropped."""

    stop = False
    hang_up = False

    def sigterm(self, *_: object) -> None:
        self.stop = True

    def sighup(self, *_: object) -> None:
        self.hang_up = True


@overriding("_listen")
class HeadendListener(listener.Listener):  # type: ignore[misc]
    def _listen(self, *arguments: Any) -> None:
        try:
            super()._listen(*arguments)
        except NetworkError as error:
            if self._reactor.processes.number():
                raise  # A reload: ExaBGP logs it and goes on.
            raise Failure(str(error)) from error


@overriding("run", "reload", "shutdown", "active_peers", "_wait_for_io", "_termination")
class HeadendReactor(loop.Reactor):  # type: ignore[misc]
    def __init__(self, exabgp_conf: Path, plugin_command: list[str]) -> None:
        directory, umask = os.open(".", os.O_PATH), os.umask(0)
        super().__init__(HeadendConfiguration(exabgp_conf, plugin_command))
        # ExaBGP has moved to / and masked the search bit: relative paths and new directories need both.
        os.fchdir(directory)
        os.close(directory)
        if not is_chosen("daemon.umask"):
            os.umask(umask)
        if not is_chosen("daemon.user"):
            self.daemon.drop_privileges = lambda: True
        self.signal = HeadendSignals()
        self.listener = HeadendListener(self)
        self.closing = False
        self._opened = False
        self._failed = False

    def serve(self) -> int:
        signal.signal(signal.SIGINT, self.signal.sigterm)
        loop.Processes = lambda: HeadendProcesses(self._obey, self._asked_to_stop)
        code = self.run()
        if not self.closing:
            self._failed = True
            self.shutdown()
            raise Failure("ExaBGP could not start: check exabgp_daemon_user and exabgp_daemon_pid")
        return 1 if self._failed or code else 0

    def reload(self) -> bool:
        reloaded: bool = super().reload()
        if reloaded and self._opened:
            self._list_neighbors()
        return reloaded

    def shutdown(self) -> None:
        self.closing = True
        super().shutdown()

    def active_peers(self) -> Any:
        """No session opens until the plugin has started, so a refused start disturbs no peer."""
        return super().active_peers() if self._opened else set()

    def _asked_to_stop(self) -> bool:
        return bool(self.signal.stop or (self.closing and not self._failed))

    def _termination(self, reason: str, exit_code: int) -> None:
        self._failed |= exit_code != self.Exit.normal
        if exit_code == self.Exit.process:  # Its cause is already logged.
            self.signal.received = Signal.SHUTDOWN
        else:
            super()._termination(reason, exit_code)

    def _wait_for_io(self, milliseconds: int) -> Iterator[int]:
        """Sleeps until there is work that can be done. Every peer gets a turn afterwards anyway."""
        plugin = self.processes.plugin
        if self.signal.stop:
            self.signal.received = Signal.SHUTDOWN
            return iter(())
        if self.signal.hang_up and plugin.ready:
            self.signal.hang_up = False
            plugin.hang_up()
        poller = select.poll()
        for source in (*self.processes.fds, *self.listener._sockets):
            poller.register(source, select.POLLIN)
        if plugin.behind:
            poller.register(plugin.fd, select.POLLOUT)
        for protocol in self._protocols():
            events = 0 if protocol.stream and (plugin.behind or not plugin.ready) else select.POLLIN
            if protocol.stream and protocol.stream.unsent:
                events |= select.POLLOUT
            if events and protocol.fd() != -1:
                poller.register(protocol.fd(), events)
        poller.poll(milliseconds)
        plugin.begin_turn()
        return iter(())

    def _protocols(self) -> list[RelayingProtocol]:
        return [each.proto for each in self._peers.values() if each.proto]

    def _obey(self, command: Command, serial: int, octets: bytes) -> None:
        sessions = [protocol for protocol in self._protocols() if protocol.stream]
        if command is Command.READY:
            self.processes.plugin.ready = self._opened = True
            self._list_neighbors()
            for session in sessions:
                session.introduce(resumed=True)
        for session in sessions:
            if session.serial == serial:
                session.obey(command, octets)

    def _list_neighbors(self) -> None:
        self.configuration.warn_if_nobody_listens()
        neighbors = [
            [each["peer-address"].top(), each["peer-as"], each["local-as"], each["router-id"].top()]
            for each in self.configuration.neighbors.values()
            if each.range_size == 1
        ]
        self.processes.plugin.tell(Record.NEIGHBORS, 0, neighbors)

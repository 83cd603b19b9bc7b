"""The launcher's end of the plugin's pipes. Writing never blocks: what does not fit waits here."""

import json
import os
import select
import signal
import time
from contextlib import suppress
from subprocess import Popen, TimeoutExpired

from bgpsrte.speaker.records import HEADER, Record

_CLEANUP_SECONDS = 60


class Plugin:
    """One life of the plugin process."""

    def __init__(self, process: "Popen[bytes]") -> None:
        assert process.stdin
        self._process = process
        self._stdin = process.stdin
        self._backlog = bytearray()
        self.fd = process.stdin.fileno()
        self.ready = False
        self.accepting = False
        """Whether sockets may be read in this turn of the reactor."""
        os.set_blocking(self.fd, False)

    @property
    def behind(self) -> bool:
        """Its pipe is full."""
        return bool(self._backlog)

    def begin_turn(self) -> None:
        """Decided once for all peers, so that the first cannot fill the pipe and starve the rest."""
        self.flush()
        self.accepting = self.ready and not self.behind

    def tell(self, kind: Record, serial: int, value: object) -> None:
        self.write(kind, serial, json.dumps(value).encode())

    def write(self, kind: Record, serial: int, payload: bytes) -> None:
        """Until it is ready the plugin hears nothing; then it is told how things stand."""
        if self.ready:
            self._backlog += HEADER.pack(kind, serial, len(payload))
            self._backlog += payload
            self.flush()

    def flush(self) -> None:
        try:
            if self._backlog:
                del self._backlog[: os.write(self.fd, self._backlog)]
        except BlockingIOError:
            pass
        except BrokenPipeError:
            self._backlog.clear()

    def hang_up(self) -> None:
        self._process.send_signal(signal.SIGHUP)

    def stop(self, orderly: bool) -> None:
        """Ends its input, with or without saying why, and lets it finish."""
        deadline = time.monotonic() + _CLEANUP_SECONDS
        if orderly:
            self._backlog += HEADER.pack(Record.SHUTDOWN, 0, 0)
        room = select.poll()
        room.register(self.fd, select.POLLOUT)
        while self._backlog and room.poll(max(0, deadline - time.monotonic()) * 1000):
            self.flush()
        self.reap(deadline - time.monotonic())

    def reap(self, seconds: float) -> int:
        self.ready = self.accepting = False
        self._backlog.clear()
        self._stdin.close()
        with suppress(TimeoutExpired):
            self._process.wait(seconds)
        self._process.kill()
        return self._process.wait()

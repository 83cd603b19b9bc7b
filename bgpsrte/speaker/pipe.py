"""The plugin's standard input and output, without ever blocking the event loop."""

import asyncio
import fcntl
import os
from contextlib import suppress

from bgpsrte.errors import Failure

_PIPE_SIZE = 2**20
_READ_SIZE = 2**18
"""One turn of the engine. More would share more work among routes, and keep queries waiting longer."""


class Pipe:
    """Reads only when asked, so the kernel's pipe is the whole of the read-ahead."""

    def __init__(self, source: int, sink: int) -> None:
        self._source = source
        self._sink = sink
        self._unwritten = bytearray()
        self._loop = asyncio.get_running_loop()
        for end in (source, sink):
            os.set_blocking(end, False)
            with suppress(OSError):  # Not a pipe, or over this user's allowance: only slower.
                fcntl.fcntl(end, fcntl.F_SETPIPE_SZ, _PIPE_SIZE)

    @classmethod
    def take_standard_streams(cls) -> "Pipe":
        """Whatever is printed afterwards goes to stderr: ExaBGP would obey it as a command."""
        if os.isatty(0):
            raise Failure("the plugin is started by ExaBGP, not by hand; try: bgpsrte run EXABGP_CONF")
        sink = os.dup(1)
        os.dup2(2, 1)
        return cls(0, sink)

    async def read(self) -> bytes:
        """Empty at the end of input. Other tasks always get a turn first."""
        await asyncio.sleep(0)
        while True:
            with suppress(BlockingIOError):
                return os.read(self._source, _READ_SIZE)
            readable = asyncio.Event()
            self._loop.add_reader(self._source, readable.set)
            try:
                await readable.wait()
            finally:
                self._loop.remove_reader(self._source)

    def write(self, data: bytes) -> None:
        waiting = bool(self._unwritten)
        self._unwritten += data
        if not waiting:
            self._flush()

    def _flush(self) -> None:
        try:
            del self._unwritten[: os.write(self._sink, self._unwritten)]
        except BlockingIOError:
            pass
        except BrokenPipeError:
            self._unwritten.clear()
        if self._unwritten:
            self._loop.add_writer(self._sink, self._flush)
        else:
            self._loop.remove_writer(self._sink)

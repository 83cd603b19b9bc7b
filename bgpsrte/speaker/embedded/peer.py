"""A neighbour: reconnects promptly, and says why its session ended or would not open."""

import logging
import random
import time
from typing import Any

from exabgp.reactor.peer import Peer

from bgpsrte.speaker.embedded.extension import overriding
from bgpsrte.speaker.records import Record
from bgpsrte.wire.text import printable

log = logging.getLogger(__name__)

_FIRST_RETRY = 0.1
_SLOWEST_RETRY = 10.0


class RetryDelay:
    """Stands in for ExaBGP's, whose steps are whole seconds and reach a minute."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._until = 0.0
        self._step = _FIRST_RETRY

    def increase(self) -> None:
        # Jitter (RFC 4271 10) parts two speakers whose connections keep colliding.
        self._until = time.monotonic() + self._step * random.uniform(0.75, 1)
        self._step = min(self._step * 1.3, _SLOWEST_RETRY)

    def backoff(self) -> bool:
        return time.monotonic() < self._until


@overriding("_close")
class HeadendPeer(Peer):  # type: ignore[misc]
    def __init__(self, neighbor: Any, reactor: Any) -> None:
        super().__init__(neighbor, reactor)
        self._delay = RetryDelay()
        self._last_refusal: str | None = None

    def _close(self, message: str = "", error: object = "") -> None:
        protocol = self.proto
        if protocol and protocol.stream:
            self._last_refusal = None
            reason = protocol.notification or printable(str(error)) or _plain(message)
            if not self.reactor.closing:
                facts = {"reason": reason, "notified": protocol.notification is not None}
                self.reactor.processes.plugin.tell(Record.DOWN, protocol.serial, facts)
        elif protocol and protocol.notification not in (None, self._last_refusal):
            self._last_refusal = protocol.notification
            log.warning("peer %s: no session: %s", self.neighbor["peer-address"], protocol.notification)
        super()._close(message, error)


def _plain(message: str) -> str:
    return "removed from the configuration" if "[removed]" in message else message or "closed by ExaBGP"

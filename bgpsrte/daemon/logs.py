"""The daemon's log: one line for each record, on stderr, with floods held back and counted."""

import asyncio
import json
import logging
from collections import Counter
from collections.abc import Sequence
from datetime import UTC, datetime

from bgpsrte.headend import Notice
from bgpsrte.policy.notices import ActivePathChange, OperStateChange, SegmentsChange
from bgpsrte.policy.reasons import Code
from bgpsrte.rib.peer import PeerUp, Refused, StaleRemoved
from bgpsrte.steering.groups import SteeringChange
from bgpsrte.wire.text import printable

log = logging.getLogger("bgpsrte")

LINES_PER_WINDOW = 100
WINDOW_SECONDS = 10

_ROUTINE = (PeerUp, StaleRemoved, ActivePathChange, SegmentsChange, SteeringChange)


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        fields = {"time": time, "level": record.levelname.lower(), "message": record.getMessage()}
        fields |= getattr(record, "fields", {})
        if record.exc_info:
            fields["traceback"] = self.formatException(record.exc_info)
        if self._as_json:
            return json.dumps(fields)
        line = f"{time} {fields['level']:7} {printable(fields['message'])}"
        return f"{line}\n{fields['traceback']}" if record.exc_info else line


def set_up_logging(level: str, *, as_json: bool) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(as_json))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    log.setLevel(level.upper())


def _level(notice: Notice) -> int:
    if isinstance(notice, OperStateChange):
        routine = notice.down_reason is None or notice.down_reason.code is Code.NO_CANDIDATE_PATH
        return logging.INFO if routine else logging.WARNING
    return logging.INFO if isinstance(notice, _ROUTINE) else logging.WARNING


class NoticeLog:
    """Each kind of notice and level has an allowance, and so has each peer: a noisy one silences no other."""

    def __init__(self) -> None:
        self._seen: Counter[tuple[type, int, object]] = Counter()

    def __call__(self, now: float, notices: Sequence[Notice]) -> None:
        for notice in notices:
            level = _level(notice)
            if not log.isEnabledFor(level):
                continue
            if not self._seen:
                asyncio.get_running_loop().call_later(WINDOW_SECONDS, self.close_window)
            kind = (type(notice), level, notice.peer if isinstance(notice, Refused) else None)
            self._seen[kind] += 1
            if self._seen[kind] <= LINES_PER_WINDOW:
                log.log(level, "%s", str(notice), extra={"fields": {"event": type(notice).__name__}})

    def close_window(self) -> None:
        for (kind, level, peer), lines in self._seen.items():
            if lines > LINES_PER_WINDOW:
                source = f"peer {peer}: " if peer else ""
                log.log(
                    level,
                    "%s%d more %s lines were held back",
                    source,
                    lines - LINES_PER_WINDOW,
                    kind.__name__,
                )
        self._seen.clear()

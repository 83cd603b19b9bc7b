"""Why a configuration is refused, and where."""

from bgpsrte.errors import Failure
from bgpsrte.wire.text import printable

_LONGEST_PART = 600


class ConfigError(Failure):
    """`path` is an RFC 7951 instance identifier, as far as it is known. It and `cause` are not escaped."""

    def __init__(
        self, cause: str, path: str | None = None, line: int | None = None, source: str | None = None
    ) -> None:
        parts = [part for part in (source, f"line {line}" if line else None, path, cause) if part]
        super().__init__(": ".join(printable(_shortened(part)) for part in parts))
        self.cause = cause
        self.path = path
        self.line = line


def _shortened(text: str) -> str:
    """A cause quotes the input, which may be megabytes long."""
    half = _LONGEST_PART // 2
    return text if len(text) <= _LONGEST_PART else f"{text[:half]}...{text[-half:]}"


def predicate(key: str, value: object) -> str:
    quote = '"' if "'" in str(value) else "'"
    return f"[{key}={quote}{value}{quote}]"

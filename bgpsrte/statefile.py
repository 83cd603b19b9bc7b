"""Versioned JSON files under the state directory, written atomically."""

import json
import logging
import os
from collections.abc import Callable
from itertools import count
from pathlib import Path
from typing import Any, TypeVar

from bgpsrte.errors import Failure

log = logging.getLogger(__name__)

T = TypeVar("T")


class StateFile:
    """One file of the form {"version": N, "content": ...}."""

    def __init__(self, path: Path, version: int) -> None:
        self.path = path
        self._version = version

    def load(self, parse: Callable[[Any], T]) -> T | None:
        """The parsed content, or None without a file. A damaged file is set aside, never deleted."""
        try:
            document = json.loads(self.path.read_bytes())
            version = document["version"]
            if version > self._version:
                raise Failure(
                    f"{self.path} has format version {version}, from a later release; "
                    f"this one reads up to {self._version}"
                )
            return parse(document["content"])
        except FileNotFoundError:
            return None
        except OSError as error:
            raise Failure(f"cannot read {self.path}: {error.strerror}") from error
        except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
            log.warning("%s is damaged (%r); set aside as %s", self.path, error, self._set_aside().name)
            return None

    def save(self, content: object) -> None:
        """After a crash at any point the file holds either the old content or the new."""
        draft = self.path.with_name(self.path.name + ".new")
        try:
            with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "w") as file:
                file.write(json.dumps({"version": self._version, "content": content}))
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self.path)
            directory = os.open(self.path.parent, os.O_RDONLY)
            try:
                os.fsync(directory)
            finally:
                os.close(directory)
        except OSError as error:
            raise Failure(f"cannot write {self.path}: {error.strerror}") from error

    def _set_aside(self) -> Path:
        names = (self.path.with_name(f"{self.path.name}.damaged-{n}") for n in count(1))
        return self.path.rename(next(name for name in names if not name.exists()))

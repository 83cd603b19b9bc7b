"""What libyang does not check of JSON: its syntax, in words that help; its depth; repeated keys."""

import json
import re
from contextlib import suppress

from bgpsrte.documents import most_nesting
from bgpsrte.model.config.error import ConfigError

_TOKEN = re.compile(r'("(?:[^"\\]++|\\.)*+"?)(\s*+:)?|[][{}]', re.S)


def check_json(text: str) -> None:
    limit = most_nesting()
    open_keys: list[set[str]] = []
    for token in _TOKEN.finditer(text):
        cause = None
        if token[0] in "[{":
            open_keys.append(set())
            cause = f"nested deeper than {limit} levels" if len(open_keys) > limit else None
        elif token[0] in "]}":
            del open_keys[-1:]
        elif token[2] and open_keys:
            with suppress(ValueError):
                key = json.loads(token[1])
                cause = f"key {key!r} is repeated" if key in open_keys[-1] else None
                open_keys[-1].add(key)
        if cause:
            raise ConfigError(cause, line=text.count("\n", 0, token.start()) + 1)
    try:
        json.loads(text, parse_int=str)
    except json.JSONDecodeError as error:
        cause = "it has no comments; YAML has" if text.startswith("/", error.pos) else error.msg
        raise ConfigError(f"not valid JSON: {cause}", line=error.lineno) from error

"""YAML to RFC 7951 JSON. The schema gives each scalar its type, and fills in what can only mean one thing."""

import json
import re
from difflib import get_close_matches

from bgpsrte.model.config.error import ConfigError, predicate
from bgpsrte.model.config.outline import Outline
from bgpsrte.model.labels import SPECIAL_LABEL_NAMES, SPECIAL_LABELS
from bgpsrte.model.libyang_nodes import SchemaNode

_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_WHOLE_NUMBER = re.compile(r"[+-]?[0-9]{1,20}")
# By the end of a leaf's path: the module of its identities, and how their names all begin.
_IDENTITIES = {
    "/protocol-origin": ("ietf-sr-policy-types", "protocol-origin-type-"),
    "/segment/type": ("ietf-sr-policy-types", "segment-type-"),
    "/algorithm": ("ietf-segment-routing-common", "prefix-sid-algorithm-"),
    "/sid-behavior": ("ietf-srv6-types", ""),
    "/control-plane-protocol/type": ("ietf-bgp", ""),
}


class TypedYaml:
    """`text` is the JSON, a member or an entry to a line. `lines` has the YAML's line for each of those."""

    def __init__(self, document: object, root: SchemaNode, outline: Outline) -> None:
        self._parts: list[str] = []
        self.lines = [outline.line]
        self._members(document, root, outline, "")
        self.text = "".join(self._parts)

    def _members(self, value: object, node: SchemaNode, place: Outline, path: str) -> None:
        if value is not None and not isinstance(value, dict):
            raise ConfigError(f"expected `name: value` lines, not {_described(value)}", path, place.line)
        given = {name.strip(): each for name, each in (value or {}).items()}
        if len(given) != len(value or {}):
            raise ConfigError("a key is repeated", path, place.line)
        path += "".join(predicate(key, given[key]) for key in node.keys if isinstance(given.get(key), str))
        members: dict[str, tuple[object, list[Outline]]] = {}
        for name, each in given.items():
            # A merged mapping has no place of its own here.
            places = place.named(name) or [Outline(place.line)]
            member = _member(name, node, path, places[0].line)
            if member in members:
                raise ConfigError(f"{member} is given twice", path, places[-1].line)
            members[member] = each, places
        self._parts.append("{")
        # Keys first: libyang can then name the entry that an error is in.
        for position, member in enumerate(sorted(members, key=lambda member: member not in node.keys)):
            each, places = members[member]
            self._line(position, places[0], f'"{member}":')
            self._value(each, node.children[member], places, f"{path}/{member}")
        self._parts.append("}")

    def _value(self, value: object, node: SchemaNode, places: list[Outline], path: str) -> None:
        if node.kind not in ("list", "leaf-list"):
            self._instance(value, node, places[0], path)
            return
        self._parts.append("[")
        entries = value if isinstance(value, list) else [] if value is None else [value]
        for position, entry in enumerate(entries):
            place = places[min(position, len(places) - 1)]
            self._line(position, place, "")
            self._instance(entry, node, place, path)
        self._parts.append("]")

    def _instance(self, value: object, node: SchemaNode, place: Outline, path: str) -> None:
        if node.type is None:
            self._members(value, node, place, path)
        elif not isinstance(value, str):
            raise ConfigError(f"expected one value, not {_described(value)}", path, place.line)
        else:
            try:
                self._parts.append(json.dumps(_typed(value, node)))
            except ValueError as error:
                raise ConfigError(str(error), path, place.line) from None

    def _line(self, position: int, place: Outline, text: str) -> None:
        self._parts.append(f"{',' if position else ''}\n{text}")
        self.lines.append(place.line)


def _member(name: str, parent: SchemaNode, path: str, line: int) -> str:
    """A module's name is needed only where two modules offer the same node."""
    matches = [
        member
        for member, node in parent.children.items()
        if name in (node.name, f"{node.module}:{node.name}")
    ]
    allowed = [member for member in matches if parent.children[member].config]
    if len(allowed) == 1 or name in allowed:
        return name if name in allowed else allowed[0]
    if allowed:
        raise ConfigError(f"{name} is ambiguous: write {' or '.join(sorted(allowed))}", path, line)
    if matches:
        raise ConfigError(f"{name} is state, not configuration", path, line)
    known = sorted({node.name for node in parent.children.values() if node.config})
    close = get_close_matches(name[:100].rpartition(":")[2], known, 1)
    advice = f"did you mean {close[0]}?" if close else f"expected {', '.join(known) or 'nothing'}"
    raise ConfigError(f"unknown node {name!r}; {advice}", path, line)


def _described(value: object) -> str:
    if isinstance(value, str):
        return repr(value)
    return "nothing" if value is None else "a list" if isinstance(value, list) else "a mapping"


def _typed(text: str, leaf: SchemaNode) -> object:
    kind, bare = leaf.type or "", text.strip()
    if kind == "boolean":
        if bare.lower() not in _BOOLEANS:
            raise ValueError(f"{text!r} is neither true nor false")
        return _BOOLEANS[bare.lower()]
    if kind.startswith(("int", "uint")):
        if not _WHOLE_NUMBER.fullmatch(bare):
            raise ValueError(f"{text!r} is not a whole number")
        return str(int(bare)) if kind.endswith("64") else int(bare)  # RFC 7951 6.1
    if kind == "identityref" and ":" not in bare:
        for ending, (module, stem) in _IDENTITIES.items():
            if leaf.path.endswith(ending):
                return f"{module}:{stem}{bare.removeprefix(stem)}"
    if leaf.name in ("value", "sid"):
        return _sid(bare)
    if leaf.name == "originator-node-address" and ":" not in bare:
        return f"::{bare}"
    return text if kind == "string" else bare


def _sid(text: str) -> object:
    if _WHOLE_NUMBER.fullmatch(text):
        return SPECIAL_LABEL_NAMES.get(int(text), int(text))
    if (qualified := f"ietf-routing-types:{text}") in SPECIAL_LABELS:
        return qualified
    return f"{text}/128" if re.fullmatch(r"[0-9a-fA-F]*:[0-9a-fA-F:.]*", text) else text

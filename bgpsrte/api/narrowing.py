"""Finds the smallest RESTCONF resources that certainly hold all that an XPath can look at.

The daemon never evaluates XPath, because libyang cannot be interrupted. So the client follows the leading
plain steps, fetches where they end, and evaluates there. Any doubt widens the fetch.
"""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from bgpsrte.api.paths import Step, canonical
from bgpsrte.errors import Failure
from bgpsrte.model import schema
from bgpsrte.model.libyang_nodes import SchemaNode

Entries = Callable[[list[Step]], list[dict[str, Any]]]
"""Fetches the keys of every entry of the list that the steps end in."""

_MOST_BRANCHES = 16
_NAME = r"[A-Za-z_][\w.-]*(?::[A-Za-z_][\w.-]*)?"
_LITERAL = r"""'[^']*'|"[^"]*\""""
_TOKEN = re.compile(rf"{_LITERAL}|{_NAME}|\.\.|::|//|\S")
_EQUALITY = re.compile(rf"({_NAME}) = ({_LITERAL}|(?:[0-9] )*[0-9])(?: and |$)")
_OPERATORS = ("and", "or", "div", "mod")
_OUTWARD = ("..", "::", "current", "deref")


class _Location(NamedTuple):
    name: str
    predicates: list[str]
    """Their tokens, with a space between each two."""


def resources(xpath: str, entries: Entries) -> list[list[Step]]:
    """An empty path is the whole tree. No path at all means that nothing can match."""
    paths: list[list[str]] = [[]]
    depth = 0
    for token in _TOKEN.findall(xpath):
        depth += (token in "[(") - (token in "])")
        if token == "|" and not depth:
            paths.append([])
        else:
            paths[-1].append(token)
    found = [steps for tokens in paths for steps in _descend([], _leading(tokens), entries)]
    return [[]] if [] in found else found


def _leading(tokens: Sequence[str]) -> list[_Location]:
    """The plain steps at the start of an absolute path that only ever looks downward."""
    locations: list[_Location] = []
    plain, depth, opened = True, 0, 0
    for index, token in enumerate(tokens):
        before = tokens[index - 1] if index else ""
        if token.endswith(_OUTWARD) or (depth and token in ("/", "//") and not _ends_step(before)):
            return []
        if token == "[":
            depth, opened = depth + 1, opened if depth else index + 1
        elif token == "]":
            depth -= 1
            if plain and not depth and locations:
                locations[-1].predicates.append(" ".join(tokens[opened:index]))
        elif depth or token == "/":
            continue
        elif plain and before == "/" and re.fullmatch(_NAME, token):
            locations.append(_Location(token, []))
        elif token in ("//", "*", ".", ":") or before in ("/", "//"):
            plain = False
            if token == ":" or (token == "*" and before not in ("/", "//", ":")):
                return []
        else:
            return []
    return locations


def _ends_step(token: str) -> bool:
    """Whether a slash after it continues a relative path, rather than starting again at the root."""
    return token in ("]", ".") or (bool(re.fullmatch(_NAME, token)) and token not in _OPERATORS)


def _descend(steps: list[Step], rest: Sequence[_Location], entries: Entries) -> list[list[Step]]:
    if not rest:
        return [steps]
    nodes = _children(steps[-1].node if steps else schema.root(), rest[0].name)
    if len(nodes) != 1:
        return [steps] if nodes else []
    node, predicates = nodes[0], rest[0].predicates
    if node.kind == "container":
        here = [*steps, Step(node)]
        return [here] if predicates else _descend(here, rest[1:], entries)
    if node.kind != "list":
        return [steps]
    whole = [[*steps, Step(node)]]
    wanted, only_keys = _keys_asked(node, predicates)
    if node.keys and len(wanted) == len(node.keys):
        try:
            choices = [canonical([*steps, Step(node, tuple(wanted[key] for key in node.keys))])]
        except Failure:
            return whole
    elif node.keys and only_keys and _crosses_list(node, rest[1:]):
        # As for the few control plane protocols, which stand above every list of routes.
        choices = [[*steps, Step(node, tuple(each[key] for key in node.keys))] for each in entries(whole[0])]
        if len(choices) > _MOST_BRANCHES:
            return whole
    else:
        return whole
    return [found for choice in choices for found in _descend(choice, rest[1:] if only_keys else [], entries)]


def _children(parent: SchemaNode, name: str) -> list[SchemaNode]:
    """libyang's majors differ on which module a bare name is in, so it stands for any."""
    module, _, local = name.rpartition(":")
    return [
        child
        for child in parent.children.values()
        if child.name == local and module in ("", child.module) and child.kind != "notification"
    ]


def _crosses_list(node: SchemaNode, rest: Sequence[_Location]) -> bool:
    nodes = _children(node, rest[0].name) if rest else []
    return any(child.kind == "list" or _crosses_list(child, rest[1:]) for child in nodes)


def _keys_asked(node: SchemaNode, predicates: Sequence[str]) -> tuple[dict[str, str], bool]:
    """The keys that the leading predicates fix, and whether no predicate does anything else."""
    wanted: dict[str, str] = {}
    for predicate in predicates:
        equalities = list(_EQUALITY.finditer(predicate))
        if "".join(equality[0] for equality in equalities) != predicate:
            return wanted, False
        found = {}
        for equality in equalities:
            key, value = node.child(equality[1]), equality[2]
            # A bare number is compared as a number, which only an integer key is sure to survive.
            if not key or not key.is_key or (value[0].isdigit() and "int" not in (key.type or "")):
                return wanted, False
            found[key.name] = value.replace(" ", "") if value[0].isdigit() else value[1:-1]
        wanted |= found
    return wanted, True

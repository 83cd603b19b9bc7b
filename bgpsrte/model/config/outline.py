"""On which line each node of a document stands, so that a refusal can name it."""

import re
from dataclasses import dataclass, field

import yaml

_STEP = re.compile(r"""/([^/\[]+)((?:\[(?:[^\]'"]|'[^']*'|"[^"]*")*\])*)""")
_PREDICATE = re.compile(r"""\[([^=\]]+)=(?:'([^']*)'|"([^"]*)")\]""")


@dataclass(slots=True)
class Outline:
    """As in XML, the entries of a list are siblings under one name. Names are without their prefix."""

    line: int
    text: str = ""
    children: dict[str, list["Outline"]] = field(default_factory=dict)

    def add(self, member: str, child: "Outline") -> None:
        self.children.setdefault(member.rpartition(":")[2], []).append(child)

    def named(self, member: str) -> list["Outline"]:
        return self.children.get(member.rpartition(":")[2], [])

    def line_of(self, path: str) -> int | None:
        """The line of the node, or of its nearest ancestor that the document is known to hold."""
        found = [self]
        line = None
        for member, predicates in _STEP.findall(path):
            found = [child for parent in found for child in parent.named(member)]
            keys = [(key, single or double) for key, single, double in _PREDICATE.findall(predicates)]
            scores = [sum(entry._has(key, value) for key, value in keys) for entry in found]
            best = max(scores, default=0)
            found = [entry for entry, score in zip(found, scores, strict=True) if score == best]
            # Of two entries with the same keys, the later is the mistake.
            if len(found) == 1 or (found and keys and best == len(keys)):
                line = found[-1].line
        return line

    def _has(self, key: str, value: str) -> bool:
        """The path has canonical values, and the document has them as written, so a key can be missed."""
        return any(leaf.text == value for leaf in ([self] if key == "." else self.named(key)))


def outline_yaml(text: str) -> Outline:
    """Also reads JSON. The text must have passed the limits on nesting and aliases."""
    try:
        documents = list(yaml.compose_all(text, getattr(yaml, "CBaseLoader", yaml.BaseLoader)))
    except yaml.YAMLError:
        documents = []
    return next((_outline(top, 1) for top in documents if isinstance(top, yaml.MappingNode)), Outline(1))


def _outline(node: yaml.Node, line: int) -> Outline:
    outline = Outline(line, node.value if isinstance(node, yaml.ScalarNode) else "")
    for key, value in node.value if isinstance(node, yaml.MappingNode) else ():
        if isinstance(value, yaml.SequenceNode):
            for entry in value.value:
                outline.add(key.value, _outline(entry, entry.start_mark.line + 1))
        else:
            outline.add(key.value, _outline(value, key.start_mark.line + 1))
    return outline

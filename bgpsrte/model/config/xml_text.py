"""XML as people and NETCONF tools write it, rewritten for libyang with every element on its own line still.

The text is parsed inside an element of ours. That admits several top elements, and leaves no place where
a DTD could stand, so no entity can be declared.
"""

import re
from xml.parsers import expat
from xml.sax.saxutils import escape, quoteattr

from bgpsrte.documents import most_nesting
from bgpsrte.model.config.error import ConfigError
from bgpsrte.model.config.outline import Outline

_DECLARATION = re.compile(r"\A(\s*)<\?xml\s")
_WRAPPERS = ("config", "data")


def plain_xml(text: str) -> tuple[str, Outline]:
    """The top elements alone, without comments or padding around values."""
    rewriter = _Rewriter()
    # Inside an element the declaration is allowed only under another name.
    body = _DECLARATION.sub(r"\1<?declaration ", text)
    try:
        rewriter.parser.Parse(f"<document>{body}</document>", True)
    except expat.ExpatError as error:
        cause = f"not valid XML: {expat.ErrorString(error.code)}"
        if re.search("<!(DOCTYPE|ENTITY)", text.split("\n")[min(error.lineno - 1, text.count("\n"))]):
            cause = "a DTD or an entity declaration is not allowed"
        raise ConfigError(cause, line=error.lineno) from error
    return "".join(rewriter.parts), rewriter.top


class _Rewriter:
    def __init__(self) -> None:
        self.parser = expat.ParserCreate()
        self.parser.StartElementHandler = self._start
        self.parser.EndElementHandler = self._end
        self.parser.CharacterDataHandler = self._characters
        self.parts: list[str] = []
        self.top = Outline(1)
        self._open: list[Outline] = []
        self._namespaces: list[dict[str, str]] = [{}]
        """Those that each open wrapper passes on to the elements inside it."""
        self._text: list[str] = []
        self._line = 1
        self._most_nesting = most_nesting()

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        self._no_loose_text()
        line = self.parser.CurrentLineNumber
        if len(self._open) + len(self._namespaces) - 1 > self._most_nesting:
            raise ConfigError(f"nested deeper than {self._most_nesting} levels", line=line)
        if not self._open:
            attributes = self._namespaces[-1] | attributes
            if len(self._namespaces) == 1 or name.rpartition(":")[2] in _WRAPPERS:
                self._namespaces.append({k: v for k, v in attributes.items() if k.startswith("xmlns")})
                return
        if foreign := [key for key in attributes if key.partition(":")[0] != "xmlns"]:
            raise ConfigError(f"the attribute {foreign[0]} of <{name}> would have no effect", line=line)
        element = Outline(line)
        (self._open[-1] if self._open else self.top).add(name, element)
        self._open.append(element)
        declarations = "".join(f" {key}={quoteattr(value)}" for key, value in attributes.items())
        self.parts += "\n" * (line - self._line), f"<{name}{declarations}>"
        self._line = line

    def _end(self, name: str) -> None:
        if not self._open or self._open[-1].children:
            self._no_loose_text()
        if not self._open:
            self._namespaces.pop()
            return
        element = self._open.pop()
        element.text = self._take_text()
        self.parts += escape(element.text, {"\n": "&#10;"}), f"</{name}>"

    def _characters(self, text: str) -> None:
        self._text.append(text)

    def _take_text(self) -> str:
        text, self._text = "".join(self._text).strip(), []
        return text

    def _no_loose_text(self) -> None:
        if text := self._take_text():
            raise ConfigError(f"the text {text!r} is in no leaf", line=self.parser.CurrentLineNumber)

"""Bytes and text from a peer or a user, made safe for terminals, logs and YANG strings."""

_SPELLINGS = [
    "\\\\" if octet == 0x5C else chr(octet) if 0x20 <= octet <= 0x7E else f"\\x{octet:02x}"
    for octet in range(256)
]


def escaped(raw: bytes) -> str:
    """Printable ASCII as it is; a backslash doubled; any other octet as \\xNN. No two inputs collide."""
    text = raw.decode("latin-1")
    return text if raw.isascii() and text.isprintable() and "\\" not in text else text.translate(_SPELLINGS)


def printable(text: str) -> str:
    """The text with every control or otherwise unprintable character spelled as an escape."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)

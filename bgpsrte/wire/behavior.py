"""SRv6 endpoint behaviours (RFC 8986 10.2), and those with NEXT-CSID that routers send for micro-SIDs."""

import re

OPAQUE = 0xFFFF

_NAMES = {
    1: "End",
    2: "End with PSP",
    3: "End with USP",
    4: "End with PSP & USP",
    5: "End.X",
    6: "End.X with PSP",
    7: "End.X with USP",
    8: "End.X with PSP & USP",
    9: "End.T",
    10: "End.T with PSP",
    11: "End.T with USP",
    12: "End.T with PSP & USP",
    14: "End.B6.Encaps",
    15: "End.BM",
    16: "End.DX6",
    17: "End.DX4",
    18: "End.DT6",
    19: "End.DT4",
    20: "End.DT46",
    21: "End.DX2",
    22: "End.DX2V",
    23: "End.DT2U",
    24: "End.DT2M",
    27: "End.B6.Encaps.Red",
    28: "End with USD",
    29: "End with PSP & USD",
    30: "End with USP & USD",
    31: "End with PSP, USP & USD",
    32: "End.X with USD",
    33: "End.X with PSP & USD",
    34: "End.X with USP & USD",
    35: "End.X with PSP, USP & USD",
    36: "End.T with USD",
    37: "End.T with PSP & USD",
    38: "End.T with USP & USD",
    39: "End.T with PSP, USP & USD",
    43: "End with NEXT-CSID",
    44: "End with NEXT-CSID & PSP",
    45: "End with NEXT-CSID & USP",
    46: "End with NEXT-CSID, PSP & USP",
    47: "End with NEXT-CSID & USD",
    48: "End with NEXT-CSID, PSP & USD",
    49: "End with NEXT-CSID, USP & USD",
    50: "End with NEXT-CSID, PSP, USP & USD",
    52: "End.X with NEXT-CSID",
    53: "End.X with NEXT-CSID & PSP",
    54: "End.X with NEXT-CSID & USP",
    55: "End.X with NEXT-CSID, PSP & USP",
    56: "End.X with NEXT-CSID & USD",
    57: "End.X with NEXT-CSID, PSP & USD",
    58: "End.X with NEXT-CSID, USP & USD",
    59: "End.X with NEXT-CSID, PSP, USP & USD",
    60: "End.DX6 with NEXT-CSID",
    61: "End.DX4 with NEXT-CSID",
    62: "End.DT6 with NEXT-CSID",
    63: "End.DT4 with NEXT-CSID",
    64: "End.DT46 with NEXT-CSID",
    65: "End.DX2 with NEXT-CSID",
    66: "End.DX2V with NEXT-CSID",
    67: "End.DT2U with NEXT-CSID",
    68: "End.DT2M with NEXT-CSID",
    OPAQUE: "Opaque",
}


def _words(name: str) -> tuple[str, ...]:
    return tuple(word for word in re.findall(r"[^\s.,&_-]+", name.lower()) if word != "with")


_CODES = {_words(name): code for code, name in _NAMES.items()}


def behavior_name(code: int) -> str:
    """The registered name, or the number where it has none."""
    return _NAMES.get(code, str(code))


def behavior_code(name: str) -> int:
    """From `End.X with PSP`, `end-x-psp` or a number."""
    if re.fullmatch(r"[0-9]{1,5}", name) and int(name) <= OPAQUE:
        return int(name)
    if (code := _CODES.get(_words(name))) is None:
        raise ValueError(f"{name!r} is not an SRv6 endpoint behaviour: give a name like End.DT4, or a number")
    return code

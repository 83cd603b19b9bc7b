"""SRv6 endpoint behaviours (RFC 8986 10.2), SID structures, and service SIDs (RFC 9252)."""

import re
from functools import lru_cache
from ipaddress import IPv6Address

from bgpsrte.wire.reader import (
    Malformed,
    Reader,
    in_range,
    pack_bits,
    pack_number,
    pack_tlv,
    unpack_bits,
    wrong_length,
)
from bgpsrte.wire.sr_policy import SidStructure
from bgpsrte.wire.update import ServiceSid

END, END_DT6, END_DT4, END_DT46, OPAQUE = 1, 18, 19, 20, 0xFFFF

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


def _name_parts(name: str) -> tuple[str, ...]:
    return tuple(word for word in re.findall(r"[^\s.,&_-]+", name.lower()) if word != "with")


_CODES = {_name_parts(name): code for code, name in _NAMES.items()}


def behavior_name(code: int) -> str:
    """The registered name, or the number where it has none."""
    return _NAMES.get(code, str(code))


def behavior_code(name: str) -> int:
    """From `End.X with PSP`, `end-x-psp` or a number."""
    if re.fullmatch(r"[0-9]{1,5}", name) and int(name) <= OPAQUE:
        return int(name)
    if (code := _CODES.get(_name_parts(name))) is None:
        raise ValueError(f"{name!r} is not an SRv6 endpoint behaviour: give a name like End.DT4, or a number")
    return code


_L3_SERVICE, _L2_SERVICE = 5, 6
_SID_INFORMATION = _SID_STRUCTURE = 1
_LABEL_BITS = 20
_STRUCTURE_BITS = "uint16, pad16, 4*uint8"
_TAKES_ARGUMENTS = behavior_code("End.DT2M")


@lru_cache(maxsize=256)
def decode_structure(value: bytes) -> SidStructure | None:
    """The eight octets that may follow an SRv6 SID (RFC 9830 2.4.4.2.4)."""
    return SidStructure(*unpack_bits(_STRUCTURE_BITS, value)) if value else None


def encode_structure(structure: SidStructure | None) -> bytes:
    if structure is None:
        return b""
    lengths = (in_range(bits, 8, "SID structure length") for bits in structure[1:])
    return pack_bits(_STRUCTURE_BITS, in_range(structure.behavior, 16, "endpoint behaviour"), *lengths)


class MalformedPrefixSid(Malformed):
    """A fault in an attribute without SRv6 services, which costs only the attribute (RFC 8669 6)."""


def decode_services(value: bytes) -> tuple[bool, ServiceSid | None]:
    """Whether there is any SRv6 service TLV, and the first SID of the first L3 one."""
    reader = Reader(value)
    services: dict[int, ServiceSid | None] = {}
    while reader:
        code = reader.number(1, "a TLV type")
        is_service = code in (_L3_SERVICE, _L2_SERVICE)
        try:
            tlv = reader.block(2, f"TLV {code}")
        except Malformed as error:
            if is_service or services:
                raise
            raise MalformedPrefixSid(str(error)) from None
        if is_service and code not in services:
            services[code] = _first_sid(Reader(tlv))
    return bool(services), services.get(_L3_SERVICE)


def _first_sid(reader: Reader) -> ServiceSid | None:
    reader.take(1, "an SRv6 service TLV")
    sids = [_sid(value) for code, value in reader.tlvs(2, "service sub-TLV") if code == _SID_INFORMATION]
    return sids[0] if sids else None


def _sid(value: bytes) -> ServiceSid:
    reader = Reader(value)
    fixed = reader.take(21, "the SID information")
    sid, behavior = IPv6Address(fixed[1:17]), int.from_bytes(fixed[18:20])
    structures = [value for code, value in reader.tlvs(2, "service sub-sub-TLV") if code == _SID_STRUCTURE]
    if not structures:
        return ServiceSid(sid, behavior)
    if len(structures[0]) != 6:
        raise wrong_length("the SID structure", structures[0], 6)
    *parts, length, offset = structures[0]
    return ServiceSid(sid, behavior, SidStructure(behavior, *parts), length, offset)


def valid_sid(service: ServiceSid | None, labelled: bool) -> IPv6Address:
    """Raises Malformed where RFC 9252 3.2.1, 5.1 or 7 makes the path ineligible."""
    if service is None:
        raise Malformed("the Prefix-SID attribute has no SRv6 L3 service SID")
    length, offset = service.transposition_length, service.transposition_offset
    if not length and service.sid.is_unspecified:
        raise Malformed("the service SID is zero")
    if service.structure is None:
        return service.sid
    _, block, node, function, argument = service.structure
    total = block + node + function + argument
    if total > 128:
        raise Malformed(f"the service SID's structure has {total} bits")
    if argument and service.behavior != _TAKES_ARGUMENTS:
        behavior = behavior_name(service.behavior)
        raise Malformed(f"the service SID has arguments, but none are known for behaviour {behavior}")
    if (length or offset) and not labelled:
        raise Malformed("the service SID is transposed, but the family has no label")
    if offset and not length:
        raise Malformed(f"transposition offset {offset} comes with length 0")
    if length > min(_LABEL_BITS, function):
        raise Malformed(
            f"transposition length {length} exceeds the label's 20 bits or the function's {function}"
        )
    # The RFC's text wants the sum to be greater, but IOS XR sends it equal.
    if offset + length > total:
        raise Malformed(f"transposition ends at bit {offset + length}, past the SID's {total} bits")
    return service.sid


def transposed(service: ServiceSid, label: int) -> IPv6Address:
    """The whole SID of a valid service: the label's top bits go back to the offset (RFC 9252 4)."""
    length = service.transposition_length
    if not length:
        return service.sid
    shift = 128 - service.transposition_offset - length
    return IPv6Address(_common_bits(service) | label >> _LABEL_BITS - length << shift)


@lru_cache(maxsize=1024)
def _common_bits(service: ServiceSid) -> int:
    """What the routes of a service share: the SID with the transposed bits clear."""
    # Imported late: it is slow to load, and every command would pay.
    from bitstring import BitArray

    bits = BitArray(f"0x{service.sid.packed.hex()}")
    offset = service.transposition_offset
    bits.set(False, range(offset, offset + service.transposition_length))
    return int.from_bytes(bytes(bits))


def encode_service(service: ServiceSid) -> bytes:
    behavior = pack_number(service.behavior, 2, "endpoint behaviour")
    information = b"\0" + service.sid.packed + b"\0" + behavior + b"\0"
    length = pack_number(service.transposition_length, 1, "transposition length")
    offset = pack_number(service.transposition_offset, 1, "transposition offset")
    if service.structure is not None:
        structure = encode_structure(service.structure)[4:] + length + offset
        information += pack_tlv(_SID_STRUCTURE, structure, 2, "the SID structure")
    elif service.transposition_length or service.transposition_offset:
        raise ValueError("a transposed service SID needs a structure")
    sub_tlv = pack_tlv(_SID_INFORMATION, information, 2, "the SID information")
    return pack_tlv(_L3_SERVICE, b"\0" + sub_tlv, 2, "the service TLV")

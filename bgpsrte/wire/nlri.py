"""The NLRI and next hops of every family (RFC 4271, 4364, 7911, 8277, 8950, 9552 and 9830).

A splitter turns a run of NLRI into groups of neighbours with the same qualifier: the path identifier, labels
and route distinguisher, joined as they were sent. Qualifiers stay bytes, so a cache can answer for them.
"""

import re
from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from ipaddress import IPv4Address, IPv6Address
from struct import unpack_from

from bgpsrte.wire.family import Afi, Family, IPAddress, Safi, afi_of, unpack_address, unpack_prefix
from bgpsrte.wire.link_state_nlri import canonical_nlri, link_state_type
from bgpsrte.wire.rd import format_rd
from bgpsrte.wire.reader import Malformed, Reader, in_range, pack_number, wrong_length
from bgpsrte.wire.sr_policy import PolicyNlri
from bgpsrte.wire.update import Negotiated, Nlri, Refusal

Groups = list[tuple[bytes, list[Nlri]]]

_OCTETS = [bytes([octet]) for octet in range(256)]
# RFC 8277 2.4: what stands for the label in a withdrawal.
_COMPATIBILITY = b"\x80\0\0"
_NO_LABEL = (_COMPATIBILITY, b"\0\0\0")
_LAST_RD_TYPE = b"\0\2"
_COMMON_LENGTHS = (24, 32, 48, 64, 128, 56, 22, 23)


class SkippedNlri(Malformed):
    """Some NLRI were bad, but could be stepped over (RFC 9830 5)."""

    def __init__(self, detail: str, readable: Groups) -> None:
        super().__init__(detail)
        self.readable = readable


@cache
def _clean_prefixes(longest: int) -> Callable[[bytes], list[Nlri]]:
    """Finds the prefixes that are whole, not too long and without host bits. Passes over the rest."""
    branches = []
    for bits in sorted(range(longest + 1), key=lambda bits: (*_COMMON_LENGTHS, bits).index(bits)):
        whole, rest = divmod(bits, 8)
        last = b"[%s]" % re.escape(bytes(range(0, 256, 256 >> rest))) if rest else b""
        branches.append(re.escape(_OCTETS[bits]) + b"." * whole + last)
    return re.compile(b"|".join(branches), re.DOTALL).findall


class NlriCodec:
    """Reads and writes one family's NLRI on one session."""

    def __init__(self, family: Family, negotiated: Negotiated) -> None:
        self.family = family
        self._id_size = 4 if family in negotiated.add_path else 0
        self.labelled = family.labelled
        self._announces_stacks = negotiated.label_stacks or family in negotiated.multiple_labels
        self._withdraws_stacks = negotiated.label_stacks
        self.ambiguous = False
        """Set when an NLRI fits both one label and a stack. The caller clears it."""
        self._rd_size = _rd_length(family)
        self._longest = 32 if family.afi is Afi.IPV4 else 128
        self.split: Callable[[bytes, bool], Groups] = self._split_prefixes
        """From the bytes, and whether they are withdrawn. Raises Malformed."""
        if family.safi is Safi.SR_POLICY:
            self.split = self._split_policies
        elif family.safi is Safi.LINK_STATE:
            self.split = self._split_link_state
        elif family.safi is Safi.UNICAST and not self._id_size:
            self.split = self._split_plain

    def qualifier(self, raw: bytes) -> tuple[int, bytes | None, tuple[int, ...]]:
        """The path identifier, route distinguisher and labels."""
        rd_at = len(raw) - self._rd_size
        labels = [int.from_bytes(raw[at : at + 3]) >> 4 for at in range(self._id_size, rd_at, 3)]
        return int.from_bytes(raw[: self._id_size]), raw[rd_at:] or None, tuple(labels)

    def _split_plain(self, data: bytes, withdrawn: bool) -> Groups:
        if data and data[0] == 8 * len(data) - 8 <= self._longest:
            return [(b"", [data])]
        prefixes = _clean_prefixes(self._longest)(data)
        # If the matches are as long as the data, nothing was passed over.
        if prefixes and len(b"".join(prefixes)) == len(data):  # type: ignore[arg-type]
            return [(b"", prefixes)]
        return self._split_prefixes(data, withdrawn)

    def _split_prefixes(self, data: bytes, withdrawn: bool) -> Groups:
        groups: Groups = []
        id_size, longest, labelled = self._id_size, self._longest, self.labelled
        usual_size = 3 * labelled + self._rd_size
        previous = None
        at, end = 0, len(data)
        while at < end:
            start = at + id_size + 1
            if start > end or (stop := start + ((bits := data[start - 1]) + 7 >> 3)) > end:
                raise Malformed("the last NLRI is cut short")
            size = usual_size
            if labelled and bits >= 48 and not data[start + 2] & 1:
                size = self._stack_size(data[start:stop], bits, withdrawn) + self._rd_size
            length = bits - 8 * size
            if not 0 <= length <= longest:
                raise Malformed(f"an NLRI of {bits} bits does not suit the family")
            prefix = _OCTETS[length] + data[start + size : stop]
            # RFC 4271 4.3: trailing bits are irrelevant.
            if length & 7 and (host := prefix[-1] & 255 >> (length & 7)):
                prefix = prefix[:-1] + _OCTETS[prefix[-1] ^ host]
            qualifier = data[start : start + size]
            if id_size:
                qualifier = data[at : start - 1] + qualifier
            if qualifier != previous:
                previous = qualifier
                prefixes: list[Nlri] = []
                groups.append((qualifier, prefixes))
            prefixes.append(prefix)
            at = stop
        return groups

    def _stack_size(self, value: bytes, bits: int, withdrawn: bool) -> int:
        """The octets of labels, when the first lacks the bottom-of-stack bit.

        RFC 8277 2.2 and 2.4 say that there is one label, and that the bit is ignored. Some speakers send a
        stack all the same, so the bit is followed where one label cannot be right.
        """
        bottom = next((size for size in range(6, len(value) + 1, 3) if value[size - 1] & 1), None)
        if bottom is None or not self._fits(value, bits, bottom):
            return 3
        if not self._fits(value, bits, 3):
            return bottom
        if withdrawn and value.startswith(_NO_LABEL):
            return 3
        if self._withdraws_stacks if withdrawn else self._announces_stacks:
            return bottom
        self.ambiguous = True
        return 3

    def _fits(self, value: bytes, bits: int, size: int) -> bool:
        """Whether that many octets of labels leave a route distinguisher of a known type, and a prefix."""
        known_rd = not self._rd_size or value[size : size + 2] <= _LAST_RD_TYPE
        return known_rd and 0 <= bits - 8 * (size + self._rd_size) <= self._longest

    def _split_policies(self, data: bytes, withdrawn: bool) -> Groups:
        groups: Groups = []
        expected = 64 + self._longest
        problem = None
        at, end = 0, len(data)
        while at < end:
            start = at + self._id_size + 1
            if start > end or (stop := start + ((bits := data[start - 1]) + 7 >> 3)) > end:
                raise Malformed("the last NLRI is cut short")
            if bits == expected:
                distinguisher, color = unpack_from("!II", data, start)
                nlri = PolicyNlri(distinguisher, color, unpack_address(data[start + 8 : stop]))
                _add(groups, data[at : start - 1], nlri)
            else:
                problem = problem or f"an NLRI has {bits} bits, not {expected}"
            at = stop
        if problem:
            raise SkippedNlri(problem, groups)
        return groups

    def _split_link_state(self, data: bytes, withdrawn: bool) -> Groups:
        groups: Groups = []
        reader = Reader(data)
        while reader:
            path_id = reader.take(self._id_size, "a path identifier")
            header = reader.take(4, "an NLRI's type and length")
            _add(groups, path_id, canonical_nlri(header + reader.take(int.from_bytes(header[2:]), "an NLRI")))
        return groups

    def encode(
        self, nlri: Sequence[Nlri], path_id: int, rd: bytes | None, labels: tuple[int, ...] | None
    ) -> bytes:
        """`labels` is None in a withdrawal."""
        family = self.family
        if not nlri:
            raise ValueError("there is no NLRI to send")
        if path_id and not self._id_size:
            raise ValueError(f"path identifier {path_id} needs add-path for {family}")
        if len(rd or b"") != self._rd_size:
            raise ValueError(f"{family} takes {'an 8-octet' if self._rd_size else 'no'} route distinguisher")
        if labels is not None and bool(labels) != self.labelled:
            raise ValueError(f"{family} takes {'a' if self.labelled else 'no'} label")
        stack = _COMPATIBILITY * self.labelled if labels is None else _encode_labels(labels)
        head = pack_number(path_id, 4, "path identifier")[: self._id_size]
        return b"".join(head + self._encode_one(item, stack + (rd or b"")) for item in nlri)

    def _encode_one(self, nlri: Nlri, qualifier: bytes) -> bytes:
        family = self.family
        if isinstance(nlri, PolicyNlri):
            if family.safi is not Safi.SR_POLICY or afi_of(nlri.endpoint) is not family.afi:
                raise ValueError(f"{nlri} is not an NLRI of {family}")
            key = pack_number(nlri.distinguisher, 4, "distinguisher") + pack_number(nlri.color, 4, "color")
            return _OCTETS[64 + self._longest] + key + nlri.endpoint.packed
        if family.safi is Safi.LINK_STATE:
            if int.from_bytes(nlri[2:4]) == len(nlri) - 4:
                return nlri
        elif family.safi is not Safi.SR_POLICY and _clean_prefixes(self._longest)(nlri) == [nlri]:
            bits = nlri[0] + 8 * len(qualifier)
            if bits > 255:
                raise ValueError(f"the labels and a /{nlri[0]} prefix take {bits} bits, at most 255 fit")
            return _OCTETS[bits] + qualifier + nlri[1:]
        raise ValueError(f"0x{nlri.hex()} is not an NLRI of {family}")


def _add(groups: Groups, qualifier: bytes, nlri: Nlri) -> None:
    if groups and groups[-1][0] == qualifier:
        groups[-1][1].append(nlri)
    else:
        groups.append((qualifier, [nlri]))


def _encode_labels(labels: tuple[int, ...]) -> bytes:
    return b"".join(
        (in_range(label, 20, "label") << 4 | (position == len(labels))).to_bytes(3)
        for position, label in enumerate(labels, 1)
    )


_BROADCAST = IPv4Address("255.255.255.255")
_IPV4_MAPPED = bytes(10) + b"\xff\xff"


def _takes_ipv4(family: Family) -> bool:
    return family.afi is not Afi.IPV6 or family.safi is Safi.SR_POLICY


def _rd_length(family: Family) -> int:
    return 8 if family.safi is Safi.VPN else 0


@lru_cache(maxsize=4096)
def decode_next_hop(family: Family, value: bytes) -> IPAddress:
    # RFC 5549 3, which RFC 8950 replaced, gave VPN-IPv4 routes an IPv6 next hop without an RD.
    rd = 0 if family is Family.IPV4_VPN and len(value) in (16, 32) else _rd_length(family)
    lengths = (rd + 4,) * _takes_ipv4(family) + (rd + 16, 2 * (rd + 16))
    if len(value) not in lengths:
        raise wrong_length("the next hop", value, *lengths)
    if len(value) == rd + 4:
        return unpack_address(value[rd:])
    address = IPv6Address(value[rd : rd + 16])
    # A peer without a global address sends zero, then its link-local one.
    if address.is_unspecified:
        return IPv6Address(value[-16:])
    return unpack_address((address.ipv4_mapped or address).packed)


@lru_cache(maxsize=4096)
def is_host_address(address: IPAddress) -> bool:
    """RFC 4271 6.3."""
    return not (address.is_unspecified or address.is_multicast or address == _BROADCAST)


def encode_next_hop(family: Family, address: IPAddress) -> bytes:
    mapped = address.version == 4 and not _takes_ipv4(family)
    return bytes(_rd_length(family)) + _IPV4_MAPPED * mapped + address.packed


_SHOWN = 3
_SHOWN_OCTETS = 32


def refusal_of(fault: Refusal, family: Family, nlri: Sequence[Nlri], rd: bytes | None) -> Refusal:
    """The fault, as it concerns these NLRI. Its text names the first few."""
    text = ", ".join(_one(family, item) for item in nlri[:_SHOWN])
    if len(nlri) > _SHOWN:
        text += f" and {len(nlri) - _SHOWN} more"
    text = f"rd {format_rd(rd)} {text}" if rd else text
    return fault._replace(family=family, nlri=text, subjects=tuple(nlri))


def _one(family: Family, nlri: Nlri) -> str:
    if isinstance(nlri, PolicyNlri):
        return str(nlri)
    if family.safi is Safi.LINK_STATE:
        value = nlri[4:]
        return (
            f"[{link_state_type(nlri)} {value[:_SHOWN_OCTETS].hex()}{'...' * (len(value) > _SHOWN_OCTETS)}]"
        )
    return str(unpack_prefix(family.afi, nlri))

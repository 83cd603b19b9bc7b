"""Infers from UPDATEs what OPENs would have told.

Each field is walked both ways: with and without path identifiers, with long and short AS numbers. One that
fits only one way is a vote. Votes are counted, so that one malformed UPDATE does not spoil the rest.
"""

from collections import Counter
from collections.abc import Hashable

from bgpsrte.capture.outline import Outline
from bgpsrte.wire.attributes import Code
from bgpsrte.wire.family import Afi, Family, Safi
from bgpsrte.wire.update import AsPathSegmentType

# Enough to outvote a few malformed messages; more would only cost time.
_MOST_SAMPLES = 64
_PATH_ID_LENGTH = 4
_SEGMENT_TYPES = frozenset(AsPathSegmentType)
_FOUR_OCTET_AS, _EXTERNAL = "four-octet AS", "external"


class Evidence:
    def __init__(self) -> None:
        self._samples: Counter[Hashable] = Counter()
        self._votes: Counter[Hashable] = Counter()
        self._as_path = b""

    def weigh(self, update: Outline) -> bool:
        """Says whether the UPDATE added anything."""
        added = False
        for family, nlri in update.nlri:
            if family and nlri and self._samples[family] < _MOST_SAMPLES:
                added = self._vote(
                    family, _nlri_fit(family, nlri, _PATH_ID_LENGTH) - _nlri_fit(family, nlri, 0)
                )
        if min(self._samples[_FOUR_OCTET_AS], self._samples[_EXTERNAL]) >= _MOST_SAMPLES:
            return added
        path = update.attribute(Code.AS_PATH)
        if path and self._samples[_FOUR_OCTET_AS] < _MOST_SAMPLES:
            self._as_path = path
            added = self._vote(_FOUR_OCTET_AS, _path_fits(path, 4) - _path_fits(path, 2))
        if path is not None and self._samples[_EXTERNAL] < _MOST_SAMPLES:
            # RFC 4271 5.1.2, 5.1.5: an external peer adds its AS to the path and sends no LOCAL_PREF.
            added = self._vote(_EXTERNAL, 1 if path and update.attribute(Code.LOCAL_PREF) is None else -1)
        return added

    def add_path(self, family: Family, presumed: bool) -> bool:
        return self._verdict(family, presumed)

    def four_octet_as(self, presumed: bool) -> bool:
        return self._verdict(_FOUR_OCTET_AS, presumed)

    def external(self) -> bool:
        return self._verdict(_EXTERNAL, False)

    def first_as(self, four_octet: bool) -> int:
        return int.from_bytes(self._as_path[2 : 6 if four_octet else 4])

    def _vote(self, question: Hashable, vote: int) -> bool:
        self._samples[question] += 1
        self._votes[question] += vote
        return True

    def _verdict(self, question: Hashable, presumed: bool) -> bool:
        return self._votes[question] > 0 if self._votes[question] else presumed


def _path_fits(path: bytes, width: int) -> bool:
    at = 0
    while at + 2 <= len(path) and path[at] in _SEGMENT_TYPES and path[at + 1]:
        at += 2 + width * path[at + 1]
    return at == len(path)


def _nlri_fit(family: Family, nlri: bytes, id_length: int) -> bool:
    address = 32 if family.afi is Afi.IPV4 else 128
    shortest, longest = {
        Safi.LABELED: (24, 255),
        Safi.VPN: (88, 255),
        Safi.SR_POLICY: (64 + address, 64 + address),
    }.get(family.safi, (0, address))
    at = defaults = 0
    while at + id_length < len(nlri):
        at += id_length
        if family.safi is Safi.LINK_STATE:
            if not any(nlri[at : at + 2]):
                return False
            at += 4 + int.from_bytes(nlri[at + 2 : at + 4])
        elif shortest <= nlri[at] <= longest:
            defaults += not nlri[at]
            at += 1 + (nlri[at] + 7) // 8
        else:
            return False
    # The leading zeros of a path identifier read as one default route after another.
    return at == len(nlri) and (id_length > 0 or defaults < 2)

"""The parts of an UPDATE, found without knowing how its session lays them out."""

from typing import NamedTuple

from bgpsrte.wire.attributes import Code, attribute_bounds
from bgpsrte.wire.family import FAMILY_OF, Family
from bgpsrte.wire.reader import Malformed
from bgpsrte.wire.sections import split_update


class Outline(NamedTuple):
    nlri: list[tuple[Family | None, bytes]]
    """Each run of NLRI, announced or withdrawn. None stands for a family that is unknown or unreadable."""
    attributes: bytes = b""

    def attribute(self, code: Code) -> bytes | None:
        at = 0
        while at + 1 < len(self.attributes):
            start, stop = attribute_bounds(self.attributes, at)
            if self.attributes[at + 1] == code:
                return self.attributes[start:stop]
            at = stop
        return None


def outline(body: bytes) -> Outline:
    try:
        sections, attributes = split_update(body)
    except Malformed:
        return Outline([(None, body)])
    filled = (section for section in sections if section.nlri or section.problem)
    return Outline([(FAMILY_OF.get(section.afi_safi), section.nlri) for section in filled], attributes)

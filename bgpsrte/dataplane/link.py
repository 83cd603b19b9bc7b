"""Network interfaces as netlink carries them (linux/if_link.h)."""

import os
import struct
from typing import NamedTuple

from bgpsrte.dataplane.netlink import Netlink, attributes, number

NEW_LINK, DELETE_LINK, _GET_LINK = 16, 17, 18
_NAME, _INFO, _INFO_KIND, _INFO_DATA, _VRF_TABLE = 3, 18, 1, 2, 1
_UP, _CARRIER = 0x1, 0x10000
_HEAD = struct.Struct("=4xiI4x")


class Link(NamedTuple):
    name: str
    enabled: bool
    usable: bool
    """Enabled, and with a carrier."""
    vrf_table: int | None


def unpack_link(body: bytes) -> tuple[int, Link]:
    index, flags = _HEAD.unpack_from(body)
    found = attributes(body, _HEAD.size)
    info = attributes(found.get(_INFO, b""))
    is_vrf = info.get(_INFO_KIND) == b"vrf\0"
    table = number(attributes(info[_INFO_DATA])[_VRF_TABLE]) if is_vrf else None
    name = os.fsdecode(found[_NAME].rstrip(b"\0"))
    return index, Link(name, bool(flags & _UP), flags & (_UP | _CARRIER) == _UP | _CARRIER, table)


def dump_links(netlink: Netlink) -> dict[int, Link]:
    return dict(map(unpack_link, netlink.dump(_GET_LINK, bytes(_HEAD.size))))

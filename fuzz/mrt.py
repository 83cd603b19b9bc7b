"""An MRT file, as it is."""

import bz2
import gzip
import struct

from fuzz.oracles import check_capture
from tests.support.captures import (
    COLLISION,
    CONTROLLER,
    END_OF_RIB,
    HEADEND,
    KEEPALIVE,
    REFLECTOR,
    SHUTDOWN,
    bgp,
    mrt,
    open_message,
    policy,
    route,
)


def seeds():
    up, down = mrt(5, struct.pack("!HH", 5, 6)), mrt(0, struct.pack("!HH", 6, 1))
    opens = mrt(4, open_message(CONTROLLER)) + mrt(7, open_message(HEADEND))
    announced = mrt(4, policy())
    yield opens + mrt(4, KEEPALIVE) + up + announced + mrt(4, END_OF_RIB) + down
    yield announced + opens + mrt(4, COLLISION) + mrt(4, SHUTDOWN) + announced
    yield mrt(1, route("10.0.0.0/8", as_path=[64512], width=2, internal=False), microseconds=5)
    yield mrt(9, route("10.0.0.0/24", path_id=7)) + mrt(11, route("10.0.1.0/24", path_id=7), REFLECTOR)
    yield announced + b"".join(mrt(4, bgp(5, bytes([0, 1, subtype, 73]))) for subtype in (1, 2))
    yield struct.pack("!IHHI", 1000, 13, 1, 4) + bytes(4) + announced
    yield gzip.compress(announced, mtime=0)
    yield bz2.compress(announced)


check = check_capture

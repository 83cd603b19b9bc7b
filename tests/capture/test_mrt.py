import struct

import pytest

from bgpsrte.errors import Failure
from bgpsrte.wire.family import Family
from tests.support.captures import (
    COLLISION,
    CONTROLLER,
    HEADEND,
    REFLECTOR,
    events_of,
    messages_of,
    mrt,
    open_message,
    route,
    routes,
    story,
    updates_of,
)

A, B = routes(2)
UP, DOWN = ("up", CONTROLLER), ("down", CONTROLLER)


def state(old, new):
    return mrt(5, struct.pack("!HH", old, new))


@pytest.mark.parametrize(("subtype", "width", "path_id"), [(1, 2, None), (4, 4, None), (8, 2, 9), (9, 4, 9)])
def test_the_subtype_gives_the_layout(subtype, width, path_id):
    (message,), warnings = messages_of(mrt(subtype, route("10.0.0.0/8", width=width, path_id=path_id)))
    assert message.negotiated.four_octet_as == (width == 4)
    assert message.negotiated.add_path == ({Family.IPV4_UNICAST} if path_id else set())
    assert not warnings


def test_extended_timestamps_have_microseconds():
    assert messages_of(mrt(4, A, microseconds=250000))[0][0].time == 1000.25


def test_local_subtypes_go_the_other_way():
    (message,), _ = messages_of(mrt(7, A))
    assert (str(message.sender), str(message.receiver)) == (HEADEND, CONTROLLER)


def test_state_changes_begin_and_end_sessions():
    capture = (
        mrt(4, A) + mrt(4, A, REFLECTOR) + state(6, 1) + state(1, 2) + state(5, 6) + mrt(4, B) + state(6, 1)
    )
    events, warnings = events_of(capture)
    assert story(events) == [
        UP,
        (A, CONTROLLER),
        ("up", REFLECTOR),
        (A, REFLECTOR),
        DOWN,
        UP,
        (B, CONTROLLER),
    ]
    assert warnings[-1].startswith("frame 7: ")


def test_a_colliding_connection_leaves_the_session_up():
    opening = mrt(4, open_message("1.1.1.1"))
    events, _ = events_of(
        opening + state(5, 6) + mrt(4, A) + opening + mrt(4, COLLISION) + state(4, 1) + mrt(4, B)
    )
    assert story(events) == [UP, (A, CONTROLLER), (B, CONTROLLER)]
    assert str(events[0].session.peer_id) == "1.1.1.1"


def test_a_bad_record_and_a_cut_are_named():
    updates, warnings = updates_of(mrt(4, A[:-2]) + mrt(4, B) + mrt(4, A)[:-1])
    assert updates == [B]
    assert [warning[:8] for warning in warnings] == ["frame 1:", "frame 3:"]


def test_a_table_dump_is_refused_as_such():
    with pytest.raises(Failure, match="MRT table dump"):
        messages_of(struct.pack("!IHHI", 1000, 13, 1, 8) + bytes(8))

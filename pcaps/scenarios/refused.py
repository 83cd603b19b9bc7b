"""A scripted peer sends UPDATEs that a headend must refuse, between two that it must take."""

import asyncio

from bgpsrte.wire.encoder import encode_announcement
from tests.support.bgp_peer import BgpPeer
from tests.support.engine import policy, route
from tests.support.recording import CONTROLLER, HEADEND

ORIGIN_IGP, ORIGIN_UNDEFINED = bytes.fromhex("40010100"), bytes.fromhex("40010107")


def record(stage):
    stage.headend(CONTROLLER)
    run = stage.cleanup.enter_context(asyncio.Runner()).run
    with stage.node.entered():
        peer = run(BgpPeer.connect(HEADEND, 179, source=CONTROLLER))
    stage.cleanup.callback(lambda: run(peer.close()))

    def update(announcement):
        return encode_announcement(*announcement, peer.sending)

    updates = [
        update(policy([16002, 16004])),
        update(policy([16003, 16004], color=101, bgp={"communities": ()})),
        update(route("203.0.113.0/25")),
        update(route("203.0.113.0/25")).replace(ORIGIN_IGP, ORIGIN_UNDEFINED),
        update(route("203.0.113.128/25", as_path=(64512, 65000))),
        update(route("198.51.100.0/24", colors=(100, 101))),
    ]
    run(peer.send(*updates))

"""`bgpsrte run` with real ExaBGP, from a file with only a neighbour, against a scripted peer."""

import json
import signal
import subprocess
from xml.etree import ElementTree

import pytest

from bgpsrte.wire.encoder import encode_announcement
from tests.support.daemon import PEER, Daemon
from tests.support.engine import policy, route, withdrawal
from tests.support.seen import established, pushes
from tests.support.waiting import eventually
from tests.support.yang import found, validated

pytestmark = pytest.mark.live

BEST = policy([16002, 16004], distinguisher=1, preference=200)
SPARE = policy([16003, 16004], distinguisher=2, preference=100)
SRV6 = policy(["2001:db8:2::1", "2001:db8:4::1"], color=200, endpoint="2001:db8::4")
IPV4, IPV6 = route("198.51.100.0/24"), route("2001:db8:100::/48", colors=[200], next_hop="2001:db8::4")
STEERED = {"198.51.100.0/24": [[16002, 16004]], "2001:db8:100::/48": [["2001:db8:2::1", "2001:db8:4::1"]]}


async def announce(peer, *announcements):
    await peer.send(*(encode_announcement(*each, peer.sending) for each in announcements))


async def test_what_a_peer_announces_comes_out_as_valid_json_and_xml():
    with Daemon() as daemon:
        async with await daemon.connect() as peer:
            await announce(peer, IPV4, IPV6, SPARE, BEST, SRV6)
            await pushes(daemon, STEERED)
            tree = validated(daemon.get())
            xml = validated(daemon.cli("get", "--format", "xml").stdout)
            matched = daemon.get("//policy[color=200]/oper-state")

    assert found(tree, "policies/policy/oper-state") == ["UP", "UP"]
    assert found(tree, "policy-state/sr-policy/ref-count") == [1, 1]
    assert found(tree, "automatic-steering/end-point") == ["192.0.2.4", "2001:db8::4"]
    paths = found(tree, "candidate-paths/candidate-path")
    assert [(path["preference"], path["is-active"]) for path in paths] == [
        (200, True),
        (100, False),
        (100, True),
    ]
    document = ElementTree.fromstring(f"<data>{xml}</data>")
    assert [each.text for each in document.findall(".//{*}automatic-steering/{*}color")] == ["100", "200"]
    assert found(matched, "policies/policy") == [
        {"color": 200, "endpoint": "2001:db8::4", "oper-state": "UP"}
    ]


async def test_withdrawals_move_a_route_to_the_next_path_then_to_its_next_hop_then_away():
    with Daemon() as daemon:
        async with await daemon.connect() as peer:
            await announce(peer, BEST, SPARE, IPV4)
            await pushes(daemon, {"198.51.100.0/24": [[16002, 16004]]})
            await peer.send(withdrawal(BEST))
            await pushes(daemon, {"198.51.100.0/24": [[16003, 16004]]})
            await peer.send(withdrawal(SPARE))
            await pushes(daemon, {"198.51.100.0/24": [[]]})
            await peer.send(withdrawal(IPV4))
            await pushes(daemon, {})
            assert established(daemon) == {PEER}


async def test_a_lost_session_takes_its_paths_and_a_new_one_brings_them_back():
    with Daemon() as daemon:
        for _ in range(2):
            async with await daemon.connect() as peer:
                await announce(peer, BEST, SRV6, IPV4, IPV6)
                await pushes(daemon, STEERED)
            await pushes(daemon, {})
            assert not established(daemon)
            assert not found(daemon.state(), "policies/policy")
        assert daemon.log.count(f"peer {PEER} is down") == 2
        assert daemon.stop() == 0
        assert not daemon.socket.exists()


LOCAL_POLICY = """
routing:
  ietf-sr-policy:segment-routing:
    traffic-engineering:
      attributes:
        segment-lists:
          segment-list:
            - name: only
              segments: {segment: [{index: 1, type: A, sr-mpls: {Type-A: {value: LABEL}}}]}
      policies:
        policy:
          - color: 100
            endpoint: 192.0.2.4
            candidate-paths:
              candidate-path:
                - protocol-origin: local
                  originator-asn: 0
                  originator-node-address: 0.0.0.0
                  discriminator: 1
                  preference: 50
                  segment-lists: {segment-list: [{name-ref: only}]}
"""


async def test_sighup_applies_a_changed_config_and_keeps_the_old_one_over_a_bad_one():
    with Daemon(config=LOCAL_POLICY.replace("LABEL", "16007")) as daemon:
        async with await daemon.connect() as peer:
            await announce(peer, IPV4)
            await pushes(daemon, {"198.51.100.0/24": [[16007]]})
            for label, word in ("16008", ""), ("sixteen", "sixteen"):
                daemon.config.write_text(LOCAL_POLICY.replace("LABEL", label))
                daemon.process.send_signal(signal.SIGHUP)
                await eventually(lambda word=word: word in daemon.log)
                await pushes(daemon, {"198.51.100.0/24": [[16008]]})
            assert not peer.closed


async def test_a_restconf_edit_survives_a_restart_and_leaves_the_file_alone():
    text = LOCAL_POLICY.replace("LABEL", "16007")
    segment = (
        "ietf-routing:routing/ietf-sr-policy:segment-routing/traffic-engineering/attributes"
        "/segment-lists/segment-list=only/segments/segment=1/sr-mpls/Type-A/value"
    )
    with Daemon(config=text) as daemon:
        subprocess.run(
            [
                *(
                    "curl",
                    "-sSf",
                    "--unix-socket",
                    daemon.socket,
                    f"http://localhost/restconf/data/{segment}",
                ),
                *("-X", "PUT", "-H", "Content-Type: application/yang-data+json"),
                *("-d", json.dumps({"ietf-sr-policy:value": 16009})),
            ],
            check=True,
        )
        assert daemon.stop() == 0
        async with await daemon.start().connect() as peer:
            await announce(peer, IPV4)
            await pushes(daemon, {"198.51.100.0/24": [[16009]]})
        assert daemon.config.read_text() == text

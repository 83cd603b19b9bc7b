"""One instance as the controller of another."""

import signal

import pytest

from tests.support.daemon import neighbor
from tests.support.seen import advertised, comes_to, established, pushed
from tests.support.site import CONTROLLER, HEADEND
from tests.support.yang import found

pytestmark = pytest.mark.live

EVERYTHING = """
policies:
  - color: 100
    endpoint: 192.0.2.4
    distinguisher: 7
    route-targets: 192.0.2.1
    preference: 200
    priority: 3
    name: north
    policy-name: gold
    enlp: ipv6
    binding-sid: {sid: 24000, specified-only: true, drop-upon-invalid: true}
    segment-lists:
      - weight: 5
        segments:
          - {sid: 16001, traffic-class: 5, ttl: 64, verify: true}
          - {type: C, node: 192.0.2.2, algorithm: 128, sid: 16002}
          - {type: D, node: "2001:db8::2"}
          - {type: E, node: 192.0.2.3, local-interface: 4}
          - {type: F, local: 10.0.0.1, remote: 10.0.0.2}
          - {type: G, local: "2001:db8::3", local-interface: 5, remote: "2001:db8::4", remote-interface: 6}
          - {type: H, local: "fd00::1", remote: "fd00::2"}
  - color: 200
    endpoint: "2001:db8::4"
    srv6-binding-sids:
      - "2001:db8:1:b::1"
      - {sid: "2001:db8:1:b::2", behavior: End.B6.Encaps, structure: [32, 16, 16, 0]}
    segments:
      - {sid: "2001:db8:2::1", behavior: End.X, structure: [32, 16, 16, 0]}
      - {type: I, node: "2001:db8::2", algorithm: 129}
      - {type: J, local: "2001:db8::3", local-interface: 5, remote: "2001:db8::4", remote-interface: 6}
      - {type: K, local: "fd00::1", remote: "fd00::2", sid: "2001:db8:4::1"}
"""
LINK = {
    "local-address": "2001:db8::3",
    "local-interface": 5,
    "remote-address": "2001:db8::4",
    "remote-interface": 6,
}
SEGMENTS = [
    {"type": "A", "sid": 16001, "traffic-class": 5, "ttl": 64, "verify": True},
    {"type": "C", "local-address": "192.0.2.2", "algorithm": 128, "sid": 16002},
    {"type": "D", "local-address": "2001:db8::2"},
    {"type": "E", "local-address": "192.0.2.3", "local-interface": 4},
    {"type": "F", "local-address": "10.0.0.1", "remote-address": "10.0.0.2"},
    {"type": "G", **LINK},
    {"type": "H", "local-address": "fd00::1", "remote-address": "fd00::2"},
    {"type": "B", "sid": "2001:db8:2::1", "behavior": "End.X", "structure": "32/16/16/0"},
    {"type": "I", "local-address": "2001:db8::2", "algorithm": 129},
    {"type": "J", **LINK},
    {"type": "K", "local-address": "fd00::1", "remote-address": "fd00::2", "sid": "2001:db8:4::1"},
]


@pytest.fixture
def headend(site):
    return site.daemon(neighbor(CONTROLLER, HEADEND, more="passive; listen 179;"))


@pytest.fixture
def controller(site, headend):
    return site.daemon(neighbor(HEADEND, CONTROLLER, router_id=CONTROLLER))


@pytest.fixture
def announce(controller, tmp_path):
    def announce(text, **options):
        (tmp_path / "announcements.yaml").write_text(text)
        return controller.cli("announce", tmp_path / "announcements.yaml", **options)

    return announce


def steering(*labels):
    """For each label a policy of that color, and a route to 10.0.N.0/24 for the Nth."""
    policies = [
        f"{{color: {n}, endpoint: 192.0.2.4, segments: {label}}}" for n, label in enumerate(labels, 1)
    ]
    routes = [
        f"{{prefix: 10.0.{n}.0/24, next-hop: 192.0.2.4, color: {n}}}" for n in range(1, len(labels) + 1)
    ]
    return f"policies: [{', '.join(policies)}]\nroutes: [{', '.join(routes)}]"


def test_every_sub_tlv_and_segment_type_arrives(headend, announce):
    announce(EVERYTHING)
    comes_to(lambda daemon: set(advertised(daemon)), headend, {(100, 7), (200, 0)})
    mpls, srv6 = advertised(headend).values()
    status = mpls["bgpsrte:status"]
    assert (mpls["preference"], status["priority"], status["enlp"]) == (200, 3, "ipv6")
    assert (status["candidate-path-name"], status["policy-name"]) == ("north", "gold")
    assert mpls["explicit-binding-sid"] == {"binding-sid": 24000, "strict": True, "drop-on-invalid": True}
    assert srv6["bgpsrte:status"]["binding-sid"] == ["2001:db8:1:b::1", "2001:db8:1:b::2"]
    assert found([mpls, srv6], "status/segment-list/weight") == [5, 1]
    segments = found([mpls, srv6], "status/segment-list/segment")
    assert [{name: value for name, value in each.items() if name != "index"} for each in segments] == SEGMENTS


def test_only_the_difference_is_sent_and_nothing_of_a_bad_file(headend, announce):
    def updates():
        return int(*found(headend.state(), "neighbor/status/updates"))

    announce(steering(16001, 16002, 16003))
    comes_to(pushed, headend, {"10.0.1.0/24": [[16001]], "10.0.2.0/24": [[16002]], "10.0.3.0/24": [[16003]]})
    comes_to(lambda daemon: all(found(daemon.state(), "family/end-of-rib")), headend, True)
    before = updates()
    assert "segments" in announce(steering(16005, "sixteen"), check=False).stderr
    assert announce(steering(16001, 16009)).stdout == "0 added, 1 changed, 2 withdrawn, 3 unchanged\n"
    comes_to(pushed, headend, {"10.0.1.0/24": [[16001]], "10.0.2.0/24": [[16009]]})
    comes_to(lambda _: updates(), headend, before + 3)


def test_announcements_return_after_a_restart_of_either_end(headend, controller, announce):
    announce(steering(16001))
    steered = {"10.0.1.0/24": [[16001]]}
    comes_to(pushed, headend, steered)

    headend.stop()
    comes_to(established, controller, set())
    comes_to(pushed, headend.start(), steered)

    controller.stop(signal.SIGKILL)
    comes_to(pushed, headend, {})
    controller.start()
    comes_to(pushed, headend, steered)

"""A controller and a headend: SR-MPLS with weights, SRv6, CO bits, and the withdrawal of a best path."""

from tests.support.recording import CONTROLLER, HEADEND
from tests.support.waiting import wait_for

KEPT = """
policies:
  - color: 100
    endpoint: 192.0.2.4
    route-targets: 192.0.2.1
    preference: 200
    name: low-latency
    binding-sid: 24100
    segment-lists:
      - {weight: 1, segments: [16002, 16004]}
      - {weight: 3, segments: [16003, 16004]}
  - {color: 100, endpoint: 192.0.2.4, distinguisher: 1, route-targets: 192.0.2.1, segments: [16004]}
  - color: 200
    endpoint: 2001:db8::4
    name: backup
    segments: [2001:db8:5::1, 2001:db8:4::1]
  - {color: 300, endpoint: 0.0.0.0, segments: [16003, 16009]}
routes:
  - {prefix: 198.51.100.0/24, next-hop: 192.0.2.4, color: 100}
  - {prefix: 203.0.113.0/25, next-hop: 192.0.2.4, color: 300}
  - {prefix: 203.0.113.128/25, next-hop: 192.0.2.4, color: {value: 300, color-only: 01}}
  - {prefix: 2001:db8:100::/48, next-hop: 2001:db8::4, color: 200}
"""
WITHDRAWN = """
policies:
  - color: 200
    endpoint: 2001:db8::4
    distinguisher: 1
    preference: 200
    name: direct
    segments: [2001:db8:2::1, 2001:db8:4::1]
"""


def record(stage):
    stage.headend(CONTROLLER)
    controller = stage.controller(HEADEND)
    withdrawn = stage.write("withdrawn.yaml", WITHDRAWN)
    controller.cli("announce", withdrawn)
    controller.cli("announce", stage.write("kept.yaml", KEPT))
    wait_for(lambda: len(stage.state().get("forwarding", ())) == 4, "the routes")
    controller.cli("withdraw", withdrawn)

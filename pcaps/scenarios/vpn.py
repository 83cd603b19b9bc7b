"""VPN routes with a service label and with a service SID, into two VRFs and into none."""

from tests.support.recording import CONTROLLER, HEADEND

ANNOUNCED = """
policies:
  - {color: 100, endpoint: 192.0.2.4, segments: [16002, 16004]}
  - {color: 200, endpoint: 2001:db8::4, segments: [2001:db8:2::1, 2001:db8:3::1]}
routes:
  - {prefix: 10.3.0.0/24, rd: 65000:3, route-targets: 65000:3, label: 30003, next-hop: 192.0.2.4, color: 100}
  - {prefix: 10.1.0.0/24, rd: 65000:1, route-targets: 65000:1, label: 30001, next-hop: 192.0.2.4, color: 100}
  - {prefix: 10.1.0.0/24, rd: 65000:2, route-targets: 65000:2, label: 30002, next-hop: 192.0.2.4}
  - prefix: 2001:db8:100::/48
    rd: "65000:1"
    route-targets: "65000:1"
    sid: 2001:db8:4::d6
    next-hop: 2001:db8::4
    color: 200
"""


def record(stage):
    stage.headend(CONTROLLER)
    stage.controller(HEADEND).cli("announce", stage.write("announced.yaml", ANNOUNCED))

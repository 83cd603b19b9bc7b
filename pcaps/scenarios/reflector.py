"""A controller, GoBGP as route reflector, and a headend. One policy is meant for another headend."""

from tests.support.recording import REFLECTOR

ANNOUNCED = """
policies:
  - {color: 100, endpoint: 192.0.2.4, route-targets: 192.0.2.1, segments: [16002, 16004]}
  - {color: 101, endpoint: 192.0.2.4, route-targets: 192.0.2.2, segments: [16003, 16004]}
  - {color: 200, endpoint: 2001:db8::4, route-targets: 192.0.2.1, segments: [2001:db8:4::1]}
routes:
  - {prefix: 198.51.100.0/24, next-hop: 192.0.2.4, color: [100, 101]}
  - {prefix: 2001:db8:100::/48, next-hop: 2001:db8::4, color: 200}
"""


def record(stage):
    stage.reflector()
    stage.headend(REFLECTOR, passive=False)
    stage.controller(REFLECTOR).cli("announce", stage.write("announced.yaml", ANNOUNCED))

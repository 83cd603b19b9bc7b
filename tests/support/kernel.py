"""What the machine that runs the tests can do."""

import functools
import subprocess

_FEATURES = """
set -e
ip link set lo up
ip -6 route add fd00::/64 encap seg6 mode encap.red segs fd01::1 dev lo
ip link add blue type vrf table 1
ip route add 10.0.0.0/8 encap mpls 16 dev lo
"""


@functools.cache
def _succeeds_in_a_namespace(script):
    command = ["unshare", "--net", "--mount", "sh", "-c", script]
    return subprocess.run(command, capture_output=True, check=False).returncode == 0


def has_namespaces():
    return _succeeds_in_a_namespace("ip link set lo up")


def has_segment_routing():
    """SRv6, MPLS and VRFs, and the privilege to use them."""
    return _succeeds_in_a_namespace(_FEATURES)

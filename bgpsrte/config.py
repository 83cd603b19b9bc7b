"""The whole configuration as frozen values. `Config()` is a headend without a config file."""

from ipaddress import IPv4Address
from typing import NamedTuple

from bgpsrte.policy.config import PolicyConfig
from bgpsrte.rib.config import BgpConfig
from bgpsrte.sids.config import SidConfig
from bgpsrte.steering.config import SteeringConfig
from bgpsrte.topology.config import TopologyConfig


class Config(NamedTuple):
    bgp: BgpConfig = BgpConfig()
    policy: PolicyConfig = PolicyConfig()
    steering: SteeringConfig = SteeringConfig()
    sids: SidConfig = SidConfig()
    topology: TopologyConfig = TopologyConfig()
    router_id: IPv4Address | None = None
    """Our node in the topology, where that is not the BGP identifier."""
    relearn_time: int = 60
    """Seconds after a start that inherited kernel entries wait for every peer's End-of-RIB."""

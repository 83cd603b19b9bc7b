"""Teaches ExaBGP to negotiate SAFI 73, and gives neighbours the defaults that a headend wants."""

import logging
from typing import Any

from exabgp.bgp.message.open.capability import Capabilities
from exabgp.bgp.neighbor import Neighbor
from exabgp.configuration.neighbor import ParseNeighbor
from exabgp.configuration.neighbor.family import ParseFamily
from exabgp.protocol.family import AFI, SAFI

from bgpsrte.speaker.embedded.extension import overriding
from bgpsrte.wire.family import Afi, Family, Safi

log = logging.getLogger(__name__)

_KEYWORD = "sr-policy"
_SR_POLICY = SAFI.create(int(Safi.SR_POLICY))
_POLICY_FAMILIES = [(AFI.ipv4, _SR_POLICY), (AFI.ipv6, _SR_POLICY)]


def register_families() -> None:
    SAFI.names[_SR_POLICY] = _KEYWORD
    SAFI.codes[_KEYWORD] = SAFI.cache[_SR_POLICY] = _SR_POLICY
    for afi, safi in _POLICY_FAMILIES:
        ParseFamily.convert[afi.name()][_KEYWORD] = (afi, safi)
    Capabilities._ADD_PATH.extend(_POLICY_FAMILIES)
    # A restarted plugin relearns routes by route refresh, and keeps the only copy of them.
    Neighbor.Capability.defaults["route-refresh"] = True
    Neighbor.defaults["adj-rib-in"] = False


@overriding("_post_get_scope", "_post_families", "_post_capa_nexthop")
class HeadendNeighbor(ParseNeighbor):  # type: ignore[misc]
    def _post_get_scope(self) -> dict[str, Any]:
        """ExaBGP passes over an unknown template, lets a known one overrule, and checks no port."""
        own = dict(self.scope.get())
        for name in own.get("inherit", ()):
            if name != "," and name not in self.scope._all["template"].get("neighbor", {}):
                raise ValueError(f"this neighbor inherits {name}, but no such template comes before it")
        local: dict[str, Any] = super()._post_get_scope()
        if overruled := [key for key, value in own.items() if str(local.get(key, value)) != str(value)]:
            log.warning(
                "neighbor %s: a template overrules its own %s", own["peer-address"], ", ".join(overruled)
            )
        for keyword in ("listen", "connect"):
            if not 0 <= local.get(keyword, 0) < 2**16:
                raise ValueError(f"this neighbor has {keyword} {local[keyword]}, but ports end at 65535")
        return local

    def _post_families(self, local: dict[str, Any]) -> list[tuple[Any, Any]]:
        block = local.get("family")
        if not block:
            return [(AFI.create(int(family.afi)), SAFI.create(int(family.safi))) for family in Family]
        return [*super()._post_families(local), *(_POLICY_FAMILIES if "all" in block else ())]

    def _post_capa_nexthop(self, neighbor: Any, local: dict[str, Any]) -> None:
        """Unless the file decides, offers IPv6 next hops for IPv4 (RFC 8950): SRv6 services need them."""
        if local.get("nexthop") or neighbor["capability"]["nexthop"] is not None:
            super()._post_capa_nexthop(neighbor, local)
            return
        for afi, safi in neighbor.families():
            if afi == Afi.IPV4 and safi in (Safi.UNICAST, Safi.LABELED, Safi.VPN):
                neighbor["capability"]["nexthop"] = True
                neighbor.add_nexthop(afi, safi, AFI.ipv6)

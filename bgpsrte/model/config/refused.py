"""The nodes that the modules let one configure and bgpsrte refuses."""

from bgpsrte.model.libyang_nodes import SchemaNode

_PROTOCOL = "/ietf-routing:routing/control-plane-protocols/control-plane-protocol"

REFUSED = {
    f"{_PROTOCOL}/static-routes": "bgpsrte has no static routes; add them with ip route",
    f"{_PROTOCOL}/ietf-bgp:bgp/global/afi-safis": "address families are set in the ExaBGP file",
    f"{_PROTOCOL}/ietf-bgp:bgp/neighbors": "BGP neighbours are set in the ExaBGP file",
}
"""Causes by schema path. Most of these nodes stay in the schema because the state tree fills them."""


def refusal(node: SchemaNode) -> str | None:
    return next((cause for path, cause in REFUSED.items() if f"{node.path}/".startswith(f"{path}/")), None)

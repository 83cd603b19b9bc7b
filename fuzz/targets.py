"""The targets by name, so that they can be imported after atheris is ready to instrument them."""

TARGETS = ("bgp", "link_state", "bmp", "mrt", "tcp", "hex", "restconf")

"""Which headends an SR Policy advertisement is meant for (RFC 9830 4.2.1)."""

from ipaddress import IPv4Address

from bgpsrte.wire.update import NO_ADVERTISE, Cause, PathAttributes


def addressed(attributes: PathAttributes) -> list[IPv4Address]:
    """The router IDs that its route targets name."""
    return [address for address, _ in attributes.route_targets if isinstance(address, IPv4Address)]


def why_unaddressed(attributes: PathAttributes, lenient: bool = False) -> tuple[Cause, str] | None:
    """Why any headend treats it as withdrawn, if it does. A lenient one needs no route target."""
    if attributes.sr_policy is None or NO_ADVERTISE in attributes.communities or addressed(attributes):
        return None
    if attributes.route_targets:
        return Cause.MISSING_ATTRIBUTE, "neither an IPv4-format route target nor NO_ADVERTISE"
    return None if lenient else (Cause.NO_ROUTE_TARGET, "neither a route target nor NO_ADVERTISE")

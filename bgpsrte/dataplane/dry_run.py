"""A data plane that remembers what is wanted and programs nothing."""

from collections import ChainMap
from collections.abc import Callable, Container, Mapping
from typing import cast

from bgpsrte.dataplane.interface import Counts, KernelState, Statistics, Status, Verdict
from bgpsrte.dataplane.services import ServiceGroups
from bgpsrte.engine.forwarding import (
    AssumedUnderlay,
    Binding,
    Changes,
    Faults,
    Group,
    KernelConfig,
    PolicyKey,
    Underlay,
)
from bgpsrte.wire.family import Afi, Prefix
from bgpsrte.wire.sr_policy import Sid


class DryRun:
    """Needs neither `start` nor an event loop to take changes and be read."""

    def __init__(self) -> None:
        self.underlay: Underlay = AssumedUnderlay()
        self._plain: dict[int, Group] = {}
        self.services = ServiceGroups()
        self.groups: Mapping[int, Group] = ChainMap(self._plain, cast("dict[int, Group]", self.services))
        self.bindings: dict[Sid, Binding] = {}
        self.routes = self.services.routes

    async def start(self, on_underlay: Callable[[], None], on_faults: Callable[[Faults], None]) -> None:
        """An assumed underlay never changes and refuses nothing."""

    def configure(self, config: KernelConfig) -> None:
        """No setting changes what is wanted."""

    def apply(self, changes: Changes) -> None:
        self.services.apply(changes)
        for group in changes.groups:
            if not group.takes_services:
                self._plain[group.id] = group
        for table, afi, target, prefixes, services in changes.routes:
            routes = self.routes.setdefault((table, afi), {})
            if target is None:
                for prefix in prefixes:
                    routes.pop(prefix, None)
            elif not services:
                routes.update(dict.fromkeys(prefixes, target))
        for sid in changes.unbound:
            self.bindings.pop(sid, None)
        for binding in changes.bindings:
            self.bindings[binding.sid] = binding
        for released in changes.released:
            self._plain.pop(released, None)

    async def drain(self) -> None:
        """Nothing is ever queued."""

    async def flush(self) -> None:
        """Nothing is ever queued."""

    def converged(self) -> None:
        """No earlier run left anything."""

    async def stop(self, keep: bool) -> None:
        """There is nothing to remove."""

    def group_status(self, group: int) -> Status:
        return _status(self.groups, group)

    def binding_status(self, sid: Sid) -> Status:
        return _status(self.bindings, sid)

    def route_status(self, table: int, afi: Afi, prefix: Prefix) -> Status:
        return _status(self.routes[table, afi], prefix)

    async def verify(self, table: int, afi: Afi, prefix: Prefix) -> Verdict:
        return Verdict(None, "dry run: no kernel is programmed")

    async def counters(self, policy: PolicyKey | None = None) -> Counts:
        return {}

    def statistics(self) -> Statistics:
        return Statistics()


def _status(wanted: Container[object], key: object) -> Status:
    if key not in wanted:
        raise KeyError(key)
    return Status(KernelState.DRY_RUN)

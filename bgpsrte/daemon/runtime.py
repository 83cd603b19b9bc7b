"""Runs the engine on the event loop, between the BGP speaker and the data plane."""

import asyncio
import logging
import time
from pathlib import Path
from typing import TYPE_CHECKING

from bgpsrte.daemon.bsid_store import BindingSidStore
from bgpsrte.dataplane.interface import Dataplane
from bgpsrte.engine.events import Event, Updates
from bgpsrte.engine.export import ExportedRoute
from bgpsrte.engine.forwarding import Faults
from bgpsrte.engine.headend import Headend
from bgpsrte.engine.probing import ProbePath, ProbeReport
from bgpsrte.engine.settings import Config
from bgpsrte.engine.view import StateView
from bgpsrte.errors import Failure
from bgpsrte.northbound.runtime import Runtime
from bgpsrte.speaker.controller.announcement import Announcement
from bgpsrte.speaker.controller.controller import Controller
from bgpsrte.speaker.link import SpeakerLink
from bgpsrte.wire.update import Cause

if TYPE_CHECKING:
    from bgpsrte.oam.client import ProberClient

log = logging.getLogger(__name__)

# NOTIFICATION codes and subcodes (RFC 4271 6.3, RFC 4760 7).
_MALFORMED_ATTRIBUTE_LIST = (3, 1)
_UPDATE_ERRORS = {Cause.MALFORMED_NLRI: (3, 10), Cause.MALFORMED_NEXT_HOP: (3, 9)}
_BATCH_SECONDS = 0.008
"""After this no more input joins a batch. Each batch has a fixed cost in the engine and the writer."""


class EngineRuntime(Runtime):
    def __init__(self, link: SpeakerLink, dataplane: Dataplane, state_dir: Path | None) -> None:
        self.dataplane = dataplane
        self.controller = Controller(link, state_dir)
        self.listeners = []
        self.convergence_seconds: float | None = None
        self.link = link
        self._binding_sids = BindingSidStore(state_dir)
        self._epoch = time.time() - time.monotonic()
        self.headend = Headend(Config(), dataplane.underlay, self.now(), self._binding_sids.load())
        self._timer: asyncio.TimerHandle | None = None
        self._burst: asyncio.Task[None] | None = None
        self._prober: ProberClient | None = None
        self._told_converged = False
        self._stopped = False
        self._crash: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    def now(self) -> float:
        return self._epoch + time.monotonic()

    async def start(self, config: Config) -> None:
        await self.dataplane.start(self._on_underlay, self._on_faults)
        if not self.dataplane.underlay.assumed:
            from bgpsrte.oam.client import ProberClient  # A dry run need not load pyroute2.

            self._prober, liveness = ProberClient(self._on_probes), self.headend.liveness
            liveness.available, liveness.obstacle = not self._prober.obstacle, self._prober.obstacle
        self.configure(config)

    async def echo(self, path: ProbePath) -> float | None:
        if self._prober is None:
            raise Failure("a dry run sends no probes")
        return await self._prober.echo(path)

    def configure(self, config: Config) -> None:
        began, before = self.now(), self.headend.config.bgp
        self.dataplane.configure(config.kernel)
        self.headend.configure(config, began)
        if warning := StateView(self.headend).liveness_warning:
            log.warning("%s", warning.text)
        # Refused routes are not kept, so the peers must send again what may now be accepted.
        if (before.lenient, before.limits) != (config.bgp.lenient, config.bgp.limits):
            for peer in self.headend.rib.peers.values():
                if peer.established and peer.refused:
                    self.link.refresh(peer.address)
        self._step(began)

    async def run(self) -> None:
        """Returns when ExaBGP has gone."""
        reading = asyncio.create_task(self._read())
        try:
            done, _ = await asyncio.wait([reading, self._crash], return_when=asyncio.FIRST_COMPLETED)
            done.pop().result()
        finally:
            reading.cancel()

    async def stop(self, *, keep: bool) -> None:
        self._stopped = True
        for pending in (self._timer, self._burst):
            if pending:
                pending.cancel()
        if self._prober:
            await self._prober.stop()
        await self._binding_sids.close()
        await self.dataplane.stop(keep)

    async def _read(self) -> None:
        async for events in self.link.batches():
            now = self.now()
            while events:
                if log.isEnabledFor(logging.DEBUG):
                    _log_updates(events)
                for event in events:
                    self.headend.handle(event, now)
                    self.controller.handle(event)
                may_go_on = self.headend.can_wait and self.now() < now + _BATCH_SECONDS
                events = self.link.rest_of_batch() if may_go_on else []
            self._step(now)
            await self.dataplane.drain()
            await asyncio.sleep(0)  # Queries get a turn even while UPDATEs never pause.

    def _on_underlay(self) -> None:
        self.headend.underlay_changed()
        self._step(self.now())

    def _on_faults(self, faults: Faults) -> None:
        self.headend.set_faults(faults, self.now())
        self._step(self.now())

    def _on_probes(self, report: ProbeReport) -> None:
        self.headend.set_probe_results(report, self.now())
        if report.failures:
            self._step(self.now())

    def _step(self, began: float) -> None:
        if self._stopped or self._crash.done():
            return
        try:
            self._settle(began)
        except Exception as error:
            # A half-settled engine cannot be trusted. ExaBGP starts a new one, which adopts the kernel.
            self._crash.set_exception(error)

    def _settle(self, began: float) -> None:
        now = self.now()
        changes, notices, resets = self.headend.settle(now)
        if changes or changes.ended:
            self.dataplane.apply(changes)
        if changes and (self._burst is None or self._burst.done()):
            self._burst = asyncio.create_task(self._time_burst(began))
        if self._prober and (sessions := self.headend.liveness.changes):
            self._prober.update(sessions)
            sessions.clear()
        if reports := self.headend.reports.changes:
            self.controller.report(reports, self.headend.config.bgp.report_to)
            reports.clear()
        if exported := self.headend.exports.take_changes():
            self.controller.originate(
                {key: route and _announcement(route) for key, route in exported.items()}
            )
        for peer, refusal in resets:
            error = _UPDATE_ERRORS.get(refusal.cause, _MALFORMED_ATTRIBUTE_LIST)
            self.link.reset(peer, refusal.detail, error)
        for listener in self.listeners:
            listener(now, notices)
        self._binding_sids.save_if_changed(self.headend.policies.binding_sids)
        if self.headend.converged and not self._told_converged:
            self._told_converged = True
            self.dataplane.converged()
        if self._timer:
            self._timer.cancel()
        if (deadline := self.headend.deadline()) is not None:
            loop = asyncio.get_running_loop()
            self._timer = loop.call_later(max(deadline - now, 0), lambda: self._step(self.now()))

    async def _time_burst(self, began: float) -> None:
        await self.dataplane.flush()
        while self.dataplane.statistics().queue_depth and not self.dataplane.statistics().holding:
            await asyncio.sleep(0.01)
        self.convergence_seconds = self.now() - began
        for listener in self.listeners:
            listener(self.now(), ())


def _log_updates(events: list[Event]) -> None:
    """In the form that `bgpsrte decode` takes."""
    for event in events:
        if isinstance(event, Updates):
            for body in event.bodies:
                log.debug("peer %s sent the UPDATE %s", event.peer, body.hex())


def _announcement(route: ExportedRoute) -> Announcement:
    family, rd, prefix = route.key
    return Announcement(family, prefix, route.attributes, route.export.next_hop, rd=rd, label=route.label)

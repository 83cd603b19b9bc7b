"""The plugin process: start-up, signals, reloads, and what a stop does to the kernel."""

import asyncio
import gc
import json
import logging
import os
import signal
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from bgpsrte.daemon.instance_lock import lock_route_protocol, lock_state_directory, require_free_socket
from bgpsrte.daemon.notice_log import NoticeLog
from bgpsrte.daemon.runtime import EngineRuntime
from bgpsrte.dataplane.dry_run import DryRun
from bgpsrte.dataplane.interface import Dataplane, Options
from bgpsrte.engine.headend import Notice
from bgpsrte.engine.rib.peer import PeerUp
from bgpsrte.errors import Failure
from bgpsrte.model.config_store import ConfigStore
from bgpsrte.northbound.access import Listeners
from bgpsrte.northbound.server import Api
from bgpsrte.speaker.launcher import open_link
from bgpsrte.speaker.link import Checkpoint

log = logging.getLogger(__name__)

GC_THRESHOLDS = 3000, -1, 4000
"""Each young collection includes the middle generation."""


class PluginSettings(NamedTuple):
    listeners: Listeners
    config: Path | None
    state_dir: Path | None
    kernel: Options | None
    """None for a dry run."""
    keep_forwarding: bool


def serve(settings: PluginSettings) -> None:
    os.umask(0o077)  # ExaBGP leaves a mask under which a new directory cannot be entered.
    settings.listeners.check()
    with ExitStack() as locks:
        directory = settings.listeners.socket.parent
        is_new = not directory.exists()
        require_free_socket(settings.listeners.socket)
        if is_new and settings.listeners.socket_group:
            directory.chmod(0o711)
        if settings.state_dir:
            locks.enter_context(lock_state_directory(settings.state_dir))
        if settings.kernel:
            locks.enter_context(lock_route_protocol(settings.kernel.protocol))
        asyncio.run(_serve(settings))


def _dataplane(kernel: Options | None) -> Dataplane:
    if kernel is None:
        return DryRun()
    from bgpsrte.dataplane.linux.dataplane import LinuxDataplane  # A dry run need not load pyroute2.

    return LinuxDataplane(kernel)


async def _serve(settings: PluginSettings) -> None:
    link = await open_link()
    last_good = link.checkpoints.get(Checkpoint.CONFIG)
    store = ConfigStore(settings.config, settings.state_dir, json.loads(last_good) if last_good else None)
    store.current.require_sending(link.can_send)
    runtime = EngineRuntime(link, _dataplane(settings.kernel), settings.state_dir)
    notices = NoticeLog()
    runtime.listeners.append(notices)
    api = Api(runtime, store, settings.listeners)
    reloads: set[asyncio.Task[None]] = set()

    async def reload(answer: Callable[[str], None]) -> None:
        reloaded = await api.datastore.reload()
        answer(reloaded.outcome if reloaded and reloaded.refused else "")

    def begin_reload(answer: Callable[[str], None] = lambda error: None) -> None:
        reloads.add(task := asyncio.create_task(reload(answer)))
        task.add_done_callback(reloads.discard)

    def check_local_as(now: float, told: Sequence[Notice]) -> None:
        """The neighbours are not known until after the start, too late to refuse it."""
        try:
            if any(isinstance(notice, PeerUp) for notice in told):
                store.current.require_local_as(runtime.headend.local_as_numbers)
        except Failure as failure:
            log.error("the configuration is wrong: %s; the sessions' number is used", failure)

    runtime.listeners.append(check_local_as)
    loop = asyncio.get_running_loop()
    loop.add_signal_handler(signal.SIGTERM, link.terminate)
    loop.add_signal_handler(signal.SIGINT, link.terminate)
    # Only a stop of the whole service clears the kernel. A crash or a signal to this process alone does not.
    keep = True
    try:
        await runtime.start(store.current.values)
        await api.start()
        loop.add_signal_handler(signal.SIGHUP, begin_reload)
        link.on_reload = begin_reload
        api.datastore.checkpoint()
        _tune_interpreter()
        log.info(
            "ready: RESTCONF on %s, %s",
            settings.listeners.socket,
            "programming the kernel" if settings.kernel else "dry run: reachability is assumed",
        )
        link.ready(stop_keeps_forwarding=settings.keep_forwarding or not settings.kernel)
        try:
            await runtime.run()
            keep = settings.keep_forwarding or not link.orderly
            log.info("stopping; %s", "forwarding entries stay" if keep else "removing forwarding entries")
        finally:
            await api.stop()
    finally:
        notices.close_window()
        await runtime.stop(keep=keep)


def _tune_interpreter() -> None:
    """The engine's objects are long-lived, so they are examined once while in the cache, and then seldom."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(*GC_THRESHOLDS)
    sys.setswitchinterval(0.0005)  # The data plane's thread waits this long after each system call.

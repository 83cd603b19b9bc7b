"""kill -9: forwarding goes on, and what is stale goes only when the peers have said all."""

import json
import os
import signal

import pytest

from tests.support.daemon import Daemon
from tests.support.engine import policy
from tests.support.packets import Capture, send_flows
from tests.support.plain import KEPT, NEW, STALE, coloured, load, steered
from tests.support.router import Speaker, dataplane, installed, ours
from tests.support.waiting import wait_for
from tests.support.yang import found

pytestmark = pytest.mark.live

VICTIMS = pytest.mark.parametrize("victims", [["plugin"], ["exabgp"], ["plugin", "exabgp"]], ids=" and ".join)


def relearn(router, victims):
    """The peer says all that it has once more. Returns the function by which it says that that was all."""
    peer = router.peer
    if "exabgp" in victims:
        router.daemon.start()
        peer.connect().repeat()
        return peer.end_of_rib
    peer.await_refresh()
    peer.begin_refresh()
    return peer.end_refresh


@VICTIMS
def test_forwarding_outlives_a_kill_and_is_swept_only_after_the_peer_has_finished(router, victims):
    with router() as running, Capture(running.neighbour) as capture:
        load(running)
        before = ours(running.node, "route")
        running.kill(*victims)
        send_flows(running.node, "198.51.101.1")
        assert capture.take(1)[0].interface == "eth2"

        running.peer.forget(coloured(STALE))
        finish = relearn(running, victims)
        running.peer.await_reading()
        assert ours(running.node, "route") == before
        assert dataplane(running.daemon)["holding"]
        finish()
        running.comes_to(steered(KEPT))
        assert ours(running.node, "route") == before[:1], "adopted, with its nexthop group"
        running.peer.announce(coloured(NEW))
        running.comes_to(steered(KEPT, NEW))


@VICTIMS
def test_a_kill_in_mid_batch_is_mended(router, victims):
    prefixes = [f"100.{64 + number // 256}.{number % 256}.0/24" for number in range(8000)]
    with router() as running:
        load(running)
        for start in range(0, len(prefixes), 500):
            running.peer.announce(coloured(*prefixes[start : start + 500]))
            if start == 3000:
                wait_for(lambda: running.node.show(f"route show {prefixes[0]}"), "the first write")
        running.kill(*victims)
        assert installed(running.node).items() >= steered(KEPT, prefixes[0]).items()
        running.peer.forget(coloured(*prefixes[::2]))
        relearn(running, victims)()
        running.comes_to(steered(KEPT, STALE, *prefixes[1::2]))
        assert len(ours(running.node, "nexthop")) == 2


def test_without_end_of_rib_a_timer_sweeps(router):
    with router(config="headend: {bgp: {relearn-time: 3}}") as running:
        load(running)
        running.kill("plugin", "exabgp")
        running.peer.forget(coloured(STALE))
        relearn(running, ["exabgp"])
        running.comes_to(steered(KEPT))


def test_when_exabgp_gives_up_on_the_plugin_run_fails_and_forwarding_stays(router):
    with router() as running:
        load(running)
        daemon = running.daemon

        def kill_again():
            if daemon.process.poll() is None and (plugin := daemon.plugin_pid):
                os.kill(plugin, signal.SIGKILL)
            return daemon.process.poll() is not None

        wait_for(kill_again, "ExaBGP to give up")
        assert daemon.process.returncode == 1
        assert "keeps ending; stopping" in daemon.log
        assert installed(running.node) == steered(KEPT, STALE)


def test_dynamic_binding_sids_outlive_a_kill_and_a_damaged_file_is_set_aside():
    paths = [policy([16002], color=color) for color in (1, 2, 3)]

    def learn(order):
        peer.connect().sent = 0
        for path in order:
            peer.announce(path)
            peer.settle()
        policies = found(daemon.state(), "policies/policy")
        return {each["color"]: found(each, "status/binding-sid/sid")[0] for each in policies}

    with Daemon(config="headend: {binding-sids: {always-dynamic: true}}") as daemon:
        peer, file = Speaker(daemon), daemon.state_dir / "binding-sids.json"
        before = learn(paths)
        wait_for(lambda: file.exists() and len(json.loads(file.read_text())["content"]) == 3, "the file")
        assert json.loads(file.read_text())["version"] == 1
        plugin = daemon.plugin_pid
        os.kill(plugin, signal.SIGSTOP)  # Or it would see ExaBGP go, and end by itself.
        daemon.stop(signal.SIGKILL)
        os.kill(plugin, signal.SIGKILL)
        daemon.start()
        assert learn(paths[::-1]) == before

        daemon.stop()
        damaged = file.read_text()[:40]
        file.write_text(damaged)
        daemon.start()
        assert learn(paths[::-1]) == {1: before[3], 2: before[2], 3: before[1]}
        assert "set aside as binding-sids.json.damaged-1" in daemon.log
        assert file.with_suffix(".json.damaged-1").read_text() == damaged
        peer.close()

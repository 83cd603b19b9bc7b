"""`get`, `events`, `announce` and `withdraw`, as real processes."""

import asyncio
import json
import signal
import subprocess

import pytest

from bgpsrte.wire.encoder import encode_announcement
from tests.support.api import serving
from tests.support.daemon import BGPSRTE, Daemon, bgpsrte
from tests.support.engine import policy, route
from tests.support.waiting import eventually, wait_for
from tests.support.yang import found, validated, validated_notification

ROUTE = "routes: [{prefix: 10.0.0.0/24, color: 100}]"


async def test_get_prints_the_whole_valid_tree_in_either_format():
    async with serving() as site:
        site.announce(policy([16002]))
        site.announce_routes(1500)
        tree = validated(json.loads((await site.cli("get")).stdout))
        assert tree.keys() == {"ietf-routing:routing", "bgpsrte:status"}
        assert len(found(tree, "routes/route")) == 1500
        assert validated((await site.cli("get", "--format", "xml")).stdout).startswith("<routing")


async def test_get_prints_matches_from_the_root_and_fails_only_on_a_bad_xpath():
    async with serving() as site:
        site.announce(route())
        matched = await site.cli("get", "/bgpsrte:status/router-id")
        assert json.loads(matched.stdout) == {"bgpsrte:status": {"router-id": "192.0.2.1"}}
        assert not matched.stderr
        for form, empty in (("json", "{}\n"), ("xml", "")):
            missed = await site.cli("get", "//polcy", "--format", form)
            assert (missed.stdout, missed.stderr) == (empty, "bgpsrte: nothing matches the XPath\n")
        assert (await site.cli("get", "//ietf-sr-policy:policy")).stdout == "{}\n"
        refused = await site.cli("get", "//policy[", check=False)
        assert (refused.returncode, refused.stdout) == (1, "")
        assert refused.stderr.startswith("bgpsrte: bad XPath")


@pytest.mark.parametrize("command", [["get"], ["get", "/bgpsrte:absent"], ["events"], ["withdraw", "--all"]])
def test_no_daemon_is_one_clear_line(command):
    done = bgpsrte(*command, "--socket", "absent.sock", check=False)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (1, "", 1)
    assert "no daemon listens on absent.sock" in done.stderr


@pytest.mark.parametrize("form", ["text", "json"])
async def test_events_follows_the_stream_and_says_why_it_ended(form):
    async with serving() as site:
        command = [*BGPSRTE, "events", "--format", form, "--socket", site.socket]
        process = await asyncio.create_subprocess_exec(
            *command, stdout=subprocess.PIPE, stderr=subprocess.PIPE
        )

        async def subscribed():
            return "bgpsrte_event_subscribers 1" in (await site.get("/metrics")).text

        await eventually(subscribed)
        site.announce(policy([16002]))
        line = (await process.stdout.readline()).decode()
    if form == "json":
        event = json.loads(line)["ietf-restconf:notification"]
        del event["eventTime"]
        assert found(validated_notification(event), "policy-color-ref") == [100]
    else:
        assert line.split()[1:3] == ["sr-policy-oper-state-change-event", "policy-color-ref=100"]
    assert (await process.communicate())[1] == b"bgpsrte: the event stream ended: the daemon is stopping\n"
    assert process.returncode == 1


def test_announce_checks_its_file_before_it_looks_for_the_daemon(tmp_path):
    (tmp_path / "wrong.yaml").write_text("routes: [{prefix: nowhere}]")
    done = bgpsrte("announce", "wrong.yaml", "--socket", "absent.sock", check=False, cwd=tmp_path)
    assert done.returncode == 1
    assert "wrong.yaml" in done.stderr and "prefix" in done.stderr


def test_withdraw_takes_a_file_or_all():
    assert bgpsrte("withdraw", "--socket", "absent.sock", check=False).returncode == 2


async def test_file_is_known_from_any_directory_and_after_it_is_deleted(tmp_path):
    file = tmp_path / "routes.yaml"
    file.write_text(ROUTE, "utf-16")
    async with serving() as site:
        done = await site.cli("announce", file.name, cwd=tmp_path)
        assert done.stdout == "1 added, 0 changed, 0 withdrawn, 0 unchanged\n"
        assert "no session is established" in done.stderr
        file.unlink()
        assert (await site.cli("withdraw", file)).stdout == "0 added, 0 changed, 1 withdrawn, 0 unchanged\n"
        again = await site.cli("withdraw", file, check=False)
        assert again.returncode == 1
        assert "does not exist, and nothing is announced from it" in again.stderr


@pytest.mark.live
async def test_real_daemon_announces_to_a_peer_and_shows_what_the_peer_sends(tmp_path):
    (tmp_path / "routes.yaml").write_text(ROUTE)
    with Daemon() as daemon:
        async with await daemon.connect() as peer:
            await peer.send(encode_announcement(*policy([16002]), peer.sending))
            await eventually(lambda: found(daemon.state(), "policies/policy/oper-state") == ["UP"])
            await asyncio.to_thread(daemon.cli, "announce", tmp_path / "routes.yaml")
            await eventually(lambda: any(bytes([24, 10, 0, 0]) in body for body in peer.bodies()))


@pytest.mark.live
def test_sighup_reloads_the_real_daemon():
    with Daemon(config="") as daemon:
        daemon.config.write_text("headend: {prefer-installed: true}")
        daemon.process.send_signal(signal.SIGHUP)
        assert wait_for(lambda: daemon.client.get("bgpsrte:headend")) == {
            "bgpsrte:headend": {"prefer-installed": True}
        }

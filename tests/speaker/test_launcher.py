import os
import signal
import socket
import sys
from pathlib import Path

import pytest

from bgpsrte.engine.events import Neighbors, SessionDown, SessionUp
from tests.speaker.harness import PLUGIN, neighbor
from tests.support.waiting import eventually

pytestmark = pytest.mark.live

EXAMPLES = Path(__file__).parents[2] / "exabgp-conf"
# 198.51.100.0/24 by 192.0.2.4
ROUTE = bytes.fromhex("0000 0015 40010100 400200 400304c0000204 40050400000064 18c63364")


def install_as_bgpsrte(directory):
    program = directory / "bgpsrte"
    program.write_text(f'#!/bin/sh\nexec {" ".join(PLUGIN)} "$@"\n')
    program.chmod(0o755)


@pytest.mark.parametrize("example", sorted(path.name for path in EXAMPLES.glob("*.conf")))
async def test_every_example_loads(speaker, listener, example):
    # The examples' addresses and port move to loopback, and their plugin is the recorder.
    text = (EXAMPLES / example).read_text().replace("192.0.2.", "127.0.2.")
    text = text.replace("listen 179", f"listen {listener.port}")
    text = text.replace("run bgpsrte", f"run {speaker.directory}/bgpsrte")
    install_as_bgpsrte(speaker.directory)
    speaker.start(text, exabgp_tcp_port=str(listener.port))
    assert len((await speaker.event(Neighbors)).neighbors) == text.count("\nneighbor ")


@pytest.mark.parametrize(
    ("conf", "message"),
    [
        (None, "cannot read exabgp.conf: No such file"),
        (neighbor(1, "\n\nholdtime 3;"), 'exabgp.conf: line 10: invalid keyword "holdtime"'),
        (neighbor(1, "family { ipv4 srpolicy; }"), "line 8: invalid afi/safi pair ipv4/srpolicy"),
        (neighbor(1, peer="300.1.1.1"), "300.1.1.1"),
        ("neighbor 127.0.0.2 { local-as 1; }", "missing peer-as"),
        (neighbor(1) + neighbor(1, local="127.0.0.3"), "2 neighbors have the address 127.0.0.2"),
        (neighbor(1, "api { processes [ absent ]; }"), "absent"),
        (neighbor(1).rstrip("}\n"), "not closed"),
        (neighbor(1) + "}" + neighbor(1, peer="127.0.0.3"), "line 10: this } closes nothing"),
        (neighbor(1, "hold-time \\\n 3;\npassive"), "conf: line 10: the line does not end with ;"),
        (neighbor(1, "family { ipv4 sr-policy }"), "line 8: a ; is missing before the }"),
        (neighbor(1, "inherit secure;"), "inherits secure, but no such template"),
        (neighbor(1, "listen 65536;"), "listen 65536, but ports end at 65535"),
    ],
    ids=[
        "missing",
        "keyword",
        "family",
        "address",
        "incomplete",
        "shared-address",
        "process",
        "cut-off",
        "brace",
        "unended",
        "ended-by-brace",
        "template",
        "port",
    ],
)
async def test_a_bad_file_is_one_line(speaker, conf, message):
    speaker.start(conf)
    assert await speaker.exit_code() == 1
    [line] = speaker.stderr.splitlines()
    assert line.startswith("Failure: ")
    assert message in line


async def test_what_would_have_no_effect_is_warned_of(speaker):
    template = "template { neighbor t { local-as 65000; peer-as 1; family { ipv4 unicast; } } }"
    mistakes = "inherit t; passive; description two words; family { ipv4 sr-policy ipv6 sr-policy; }"
    speaker.start(template + neighbor(1, mistakes))
    await speaker.event(Neighbors)
    [dropped, overruled, unheard] = speaker.stderr.replace("shutdown\n", "").splitlines()
    assert "line 8: the words after the value of ipv4 are ignored" in dropped
    assert overruled.endswith("a template overrules its own peer-as")
    assert "127.0.0.2 is passive, but nothing listens" in unheard


async def test_a_busy_port_is_one_line(speaker):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        speaker.start(neighbor(1, f"passive; listen {port};"))
        assert await speaker.exit_code() == 1
    [line] = speaker.stderr.splitlines()
    assert f"127.0.0.1:{port}" in line
    assert "in use" in line


async def test_a_bad_setting_is_one_line(speaker):
    speaker.start(neighbor(1), exabgp_tcp_port="bgp")
    assert await speaker.exit_code() == 1
    assert speaker.stderr.startswith("Failure: ExaBGP environment setting")


async def test_a_file_with_a_byte_order_mark_and_crlf_loads(speaker, listener):
    speaker.conf.write_bytes(neighbor(listener.port).replace("\n", "\r\n").encode("utf-8-sig"))
    speaker.start(None)
    assert len((await speaker.event(Neighbors)).neighbors) == 1


async def test_the_plugin_keeps_the_user_and_the_directory(speaker, listener):
    speaker.start(neighbor(listener.port))
    [(_, uid, directory, _)] = await eventually(lambda: speaker.notes("started"))
    assert (uid, directory) == (os.getuid(), str(speaker.directory))


async def test_a_declared_plugin_gets_its_own_options_then_those_of_run(speaker, listener):
    install_as_bgpsrte(speaker.directory)
    process = f"process p {{ run {speaker.directory}/bgpsrte plugin --own; encoder text; }}"
    speaker.start(process + neighbor(listener.port, "api { processes [ p ]; receive { parsed; update; } }"))
    await (await listener.accept()).send(b"body")
    assert await eventually(lambda: speaker.bodies) == [b"body"]
    assert [note[3] for note in speaker.notes("started")] == [["plugin", "--own", str(speaker.directory)]]


async def test_another_process_gets_parsed_updates_and_may_announce(speaker, listener):
    heard, program = speaker.directory / "heard", speaker.directory / "other"
    heard.touch()
    program.write_text(
        f"#!/bin/sh\necho announce route 203.0.113.0/24 next-hop 192.0.2.9\nexec 3>&1\nexec cat >{heard}\n"
    )
    program.chmod(0o755)
    api = "api { processes [ other ]; receive { parsed; update; } }"
    speaker.start(f"process other {{ run {program}; encoder json; }}" + neighbor(listener.port, api))
    peer = await listener.accept()
    await peer.send(b"not for ExaBGP", ROUTE)
    await eventually(lambda: "198.51.100.0/24" in heard.read_text() and len(speaker.bodies) == 2)
    assert speaker.bodies == [b"not for ExaBGP", ROUTE]
    await eventually(lambda: any(body.endswith(bytes([24, 203, 0, 113])) for body in peer.bodies()))


@pytest.mark.parametrize("reload", [signal.SIGUSR1, signal.SIGUSR2])
async def test_a_reload_keeps_unchanged_sessions_and_survives_a_bad_file(speaker, listener, reload):
    conf = neighbor(listener.port)
    speaker.start(conf)
    peer = await listener.accept()
    await speaker.event(SessionUp)
    speaker.conf.write_text(conf + "nonsense;")
    speaker.process.send_signal(reload)
    await eventually(lambda: "the running configuration stays" in speaker.stderr)
    speaker.conf.write_text(conf + neighbor(1, "passive;", peer="127.0.0.3"))
    speaker.process.send_signal(reload)
    assert len((await speaker.event(Neighbors, 2)).neighbors) == 2
    await peer.send(b"body")
    await eventually(lambda: speaker.bodies)
    assert not speaker.events(SessionDown)
    assert len(speaker.notes("started")) == 1


async def test_a_reload_closes_a_removed_neighbor(speaker, listener):
    speaker.start(neighbor(listener.port))
    await listener.accept()
    await speaker.event(SessionUp)
    speaker.conf.write_text("# nobody\n")
    speaker.process.send_signal(signal.SIGUSR1)
    assert await speaker.event(Neighbors, 2) == Neighbors(())
    assert (await speaker.event(SessionDown)).reason.text.endswith("(6/3): removed from the configuration")


async def test_sighup_reaches_the_plugin_and_stops_nothing(speaker, listener):
    speaker.start(neighbor(listener.port))
    peer = await listener.accept()
    speaker.process.send_signal(signal.SIGHUP)
    await eventually(lambda: "hang-up" in speaker.journal)
    await peer.send(b"body")
    assert await eventually(lambda: speaker.bodies) == [b"body"]


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT])
async def test_an_orderly_stop_waits_for_the_plugin_and_reports_no_session_down(speaker, listener, stop):
    (speaker.directory / "slow-to-finish").touch()
    speaker.start(neighbor(listener.port))
    peer = await listener.accept()
    await speaker.event(SessionUp)
    speaker.process.send_signal(stop)
    await eventually(lambda: "blocked" in speaker.journal and peer.closed)
    assert speaker.process.poll() is None
    speaker.release()
    assert await speaker.exit_code() == 0
    assert speaker.notes("ended") == [(True,)]
    assert not speaker.events(SessionDown)
    assert speaker.stderr == "shutdown\n"


async def test_the_plugin_can_tell_that_exabgp_was_killed(speaker, listener):
    speaker.start(neighbor(listener.port))
    await speaker.event(Neighbors)
    speaker.process.kill()
    assert await eventually(lambda: speaker.notes("ended")) == [(False,)]


@pytest.mark.parametrize("code", [1, 2])
async def test_a_plugin_that_refuses_to_start_is_not_respawned(speaker, listener, code):
    speaker.start(neighbor(listener.port), ["/bin/sh", "-c", f"echo refused >&2; exit {code}"])
    assert await speaker.exit_code() == 1
    assert speaker.stderr == "refused\n"


async def test_giving_up_on_a_crashing_plugin_is_a_failure(speaker, listener):
    speaker.start(neighbor(listener.port), [sys.executable, "-c", "raise SystemExit(70)"])
    assert await speaker.exit_code() == 1
    assert "keeps ending" in speaker.stderr.splitlines()[-1]

import gzip
import json

import pytest
from click.testing import CliRunner

from bgpsrte.cli.main import main
from tests.support import captures
from tests.support.recorded import PCAPS, expected, summary
from tests.support.yang import found, validated

CONTROLLER = PCAPS / "controller.pcap"


def replay(*arguments, status=0, stdin=None):
    done = CliRunner().invoke(main, ["replay", *map(str, arguments)], input=stdin, catch_exceptions=False)
    assert done.exit_code == status, done.stderr
    return done


def state(*arguments, **options):
    return summary(validated(json.loads(replay(*arguments, "--format", "json", **options).stdout)))


def test_the_table_goes_to_stdout_and_the_assumption_to_stderr():
    done = replay(CONTROLLER)
    assert "<16002 16004> 25%, <16003 16004> 75%" in done.stdout
    assert "assumed" in done.stderr
    assert "assumed" not in done.stdout


def test_xml_is_a_valid_tree():
    assert "<oper-state>UP</oper-state>" in validated(replay(CONTROLLER, "--format", "xml").stdout)


def test_a_gzipped_capture_on_stdin_is_read():
    assert state("-", stdin=gzip.compress(CONTROLLER.read_bytes())) == expected("controller")


def test_the_timeline_names_the_frame_where_traffic_moved():
    changes = json.loads(replay(CONTROLLER, "--timeline", "--format", "json").stdout)["timeline"]
    cause, move = changes[-2:]
    assert (cause["event"], move["event"]) == ("active-path-change", "route-moves")
    assert (cause["frame"], move["prefix"]) == (move["frame"], "2001:db8:100::/48")
    active = [
        state(CONTROLLER, "--until", frame)["policies"]["200,2001:db8::4"]["active"]
        for frame in (move["frame"] - 1, move["frame"])
    ]
    assert active == [200, 100]
    assert (
        f"{move['frame']}  {move['time'][:10]} {move['time'][11:23]}Z  route"
        in replay(CONTROLLER, "--timeline").stdout
    )


def test_refusals_are_counted_and_lenient_is_named_only_where_it_helps():
    strict, lenient = replay(PCAPS / "refused.pcap"), replay(PCAPS / "refused.pcap", "--lenient")
    assert "refused 1 UPDATE for no-route-target" in strict.stderr
    assert "--lenient" in strict.stderr
    assert "refused 1 UPDATE for as-loop" in lenient.stderr
    assert "--lenient" not in lenient.stderr
    assert "policy 101,192.0.2.4" in lenient.stdout


def test_a_policy_for_another_headend_names_the_router_id_that_would_take_it():
    assert "other headends (192.0.2.2); --router-id" in replay(PCAPS / "reflector.pcap").stderr
    assert list(state(PCAPS / "reflector.pcap", "--router-id", "192.0.2.2")["policies"]) == ["101,192.0.2.4"]


def test_a_cut_off_file_gives_the_state_so_far_and_names_the_frame():
    packets = []
    captures.Link(packets).establish().send(*captures.routes(2))
    done = replay("-", "--format", "json", stdin=captures.pcap(packets)[:-5])
    assert "frame 8" in done.stderr
    assert found(json.loads(done.stdout), "fib/route/prefix") == ["10.0.0.0/24"]


def test_a_large_tree_is_whole_and_a_large_table_is_limited():
    packets = []
    captures.Link(packets).establish().send(*captures.routes(1100))
    assert len(state("-", stdin=captures.pcap(packets))["forwarding"]) == 1100
    assert "only the first 1,000 routes" in replay("-", stdin=captures.pcap(packets)).stderr


def test_a_capture_without_bgp_says_so():
    assert "no BGP" in replay("-", stdin=captures.pcap([]), status=1).stderr


def test_an_empty_timeline_is_still_json():
    done = replay(CONTROLLER, "--timeline", "--format", "json", "--until", 1)
    assert json.loads(done.stdout) == {"version": 1, "timeline": []}


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        (["absent.pcap"], 1, "absent.pcap"),
        ([PCAPS], 1, "directory"),
        ([CONTROLLER, "--config", "absent.yaml"], 1, "absent.yaml"),
        ([CONTROLLER, "--router-id", "::1"], 2, "--router-id"),
        ([CONTROLLER, "--timeline", "--format", "xml"], 2, "no XML"),
    ],
)
def test_bad_input_gets_its_cause_and_no_output(arguments, status, cause):
    done = replay(*arguments, status=status)
    assert cause in done.stderr
    assert not done.stdout

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

import pytest

from tests.support.daemon import BGPSRTE
from tests.support.waiting import wait_for

pytestmark = pytest.mark.live


@pytest.fixture
def scratch():
    directory = Path(tempfile.mkdtemp(prefix="demo-"))
    directory.chmod(0o777)
    yield directory
    shutil.rmtree(directory)


def as_nobody():
    """Our interpreter may be in root's home, and then the system's serves with our packages."""
    packages = os.pathsep.join([str(Path(__file__).parents[2]), sysconfig.get_path("purelib")])
    nobody = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups", "env", f"PYTHONPATH={packages}"]
    for python in (sys.executable, f"/usr/bin/python{sysconfig.get_python_version()}"):
        command = [*nobody, python, "-m", "bgpsrte"]
        if subprocess.run([*command, "--version"], capture_output=True).returncode == 0:
            return command
    return None


def start(scratch, command=BGPSRTE):
    return subprocess.Popen(
        [*command, "demo"],
        env=os.environ | {"TMPDIR": str(scratch), "HOME": str(scratch)},
        cwd=scratch,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def speakers(scratch):
    """The command line of each process that uses the directory, by process ID."""
    commands = {}
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            commands[int(process.name)] = (process / "cmdline").read_text(errors="replace")
    return {pid: command for pid, command in commands.items() if str(scratch) in command}


def finish(demo, scratch, status):
    output = demo.communicate()[0]
    assert demo.returncode == status, output
    assert "Traceback" not in output
    assert (speakers(scratch), list(scratch.iterdir())) == ({}, [])
    return output


def until_peered(demo):
    said = ""
    while "\n2. " not in said:
        line = demo.stdout.readline()
        assert line, said
        said += line


@pytest.mark.parametrize("user", ["this user", "nobody"])
def test_traffic_moves_and_nothing_is_left(scratch, user):
    if not (command := as_nobody() if user == "nobody" else BGPSRTE):
        pytest.skip("needs root, and a checkout and a Python that another user can read")
    output = finish(start(scratch, command), scratch, 0)
    before, after = output.split("bgpsrte withdraw")
    assert "<16002 16004> 25%, <16003 16004> 75%" in before and "<2001:db8:2::1 2001:db8:4::1>" in before
    assert "<16005 16004>" in after and "<2001:db8:5::1 2001:db8:4::1>" in after
    assert ("This is a dry run" in before) != ("agrees: for" in after)
    assert max(map(len, output.splitlines())) <= 100


@pytest.mark.kernel
@pytest.mark.timeout(900)
def test_a_capable_kernel_is_programmed_in_private(scratch):
    """A run takes over a minute under emulation, so only the harder user has one."""
    output = finish(start(scratch, as_nobody() or BGPSRTE), scratch, 0)
    assert "labels 16005/16004 via 10.0.0.5" in output
    assert output.count(" programmed ") == 2
    assert not Path("/sys/class/net/core").exists()


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM], ids=["SIGINT", "SIGTERM"])
def test_an_interruption_leaves_nothing(scratch, ending):
    demo = start(scratch)
    until_peered(demo)
    demo.send_signal(ending)
    finish(demo, scratch, 128 + ending)


def test_the_death_of_a_speaker_is_reported_and_leaves_nothing(scratch):
    demo = start(scratch)
    headend = wait_for(lambda: [pid for pid, words in speakers(scratch).items() if "headend.conf" in words])
    os.kill(min(headend), signal.SIGKILL)
    assert "the headend stopped" in finish(demo, scratch, 1)


def test_the_speakers_end_with_a_killed_demo(scratch):
    with start(scratch) as demo:
        until_peered(demo)
        assert speakers(scratch)
        demo.kill()
    wait_for(lambda: not speakers(scratch), "the speakers to end")

"""What pip installs works outside the checkout, and needs no compiler."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent

pytestmark = [pytest.mark.slow, pytest.mark.live, pytest.mark.timeout(900)]


def run(*command, cwd):
    environment = os.environ | {"CC": "false", "PYTHONPATH": ""}
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, env=environment)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def wheel(directory):
    run(sys.executable, "-m", "build", "--outdir", directory, ROOT, cwd=directory)
    return next(directory.glob("*.whl"))


def repository(_):
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    return f"git+{ROOT.as_uri()}"


@pytest.mark.parametrize("source", [wheel, repository])
def test_an_installed_copy_runs_the_demo_and_a_replay(source, tmp_path):
    run(sys.executable, "-m", "venv", "venv", cwd=tmp_path)
    run(tmp_path / "venv/bin/pip", "install", "--no-compile", source(tmp_path), cwd=tmp_path)
    bgpsrte = tmp_path / "venv/bin/bgpsrte"
    assert "<16005 16004>" in run(bgpsrte, "demo", cwd=tmp_path)
    run(bgpsrte, "init", "--router-id=192.0.2.1", "--as=65000", "--peer=192.0.2.100", cwd=tmp_path)
    assert f"ExecStart={bgpsrte} run {tmp_path}/exabgp.conf" in (tmp_path / "bgpsrte.service").read_text()
    for written, example in ("config.yaml", "config-vpn.yaml"), ("exabgp.conf", "route-reflector.conf"):
        examples = Path(re.search(r"Examples are in (.*)\.", (tmp_path / written).read_text())[1])
        assert examples.is_relative_to(tmp_path / "venv") and (examples / example).exists()
    state = json.loads(run(bgpsrte, "replay", ROOT / "pcaps/controller.pcap", "--format=json", cwd=tmp_path))
    policies = state["ietf-routing:routing"]["ietf-sr-policy:segment-routing"]["traffic-engineering"][
        "policies"
    ]
    assert [policy["color"] for policy in policies["policy"]] == [100, 200, 300]

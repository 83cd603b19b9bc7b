"""Namespaces for any test, and a kernel with SRv6, MPLS and VRFs for those marked `kernel`.

Where this machine's kernel lacks those, `pytest -m kernel` starts itself again under tools/in-kernel: one
boot for all, whose output and exit status are the run's. Any other selection skips them and says so.
IN_KERNEL_VERSION chooses the kernel, and boots it whatever this machine's can do.
"""

import compileall
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import debian
from tests.support.kernel import has_namespaces, has_segment_routing
from tests.support.netns import Network

_PROJECT = Path(__file__).parent.parent
_IN_KERNEL = _PROJECT / "tools" / "in-kernel"
_UNUSED_PLUGINS = "-p", "no:hypothesispytest", "-p", "no:xdist", "-p", "no:xdist.looponfail"

# A shell's background job ignores Ctrl-C, and the commands that tests interrupt would inherit that.
if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)


def _kernel_test_files(config):
    """Importing every test module would take minutes under emulation."""
    if config.args_source is pytest.Config.ArgsSource.ARGS:
        return []
    files = sorted(Path(__file__).parent.rglob("test_*.py"))
    return [str(file) for file in files if "mark.kernel" in file.read_text()]


def _write_bytecode(pytest_command):
    """Compiling is some twenty times slower under emulation, and every process there would do it again."""
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    compileall.compile_dir(_PROJECT / "bgpsrte", quiet=1)
    subprocess.run([*pytest_command, "--collect-only"], capture_output=True, check=False)


@pytest.hookimpl(tryfirst=True)
def pytest_cmdline_main(config):
    if config.option.markexpr.split()[:1] != ["kernel"] or config.option.collectonly:
        return
    wants_another = "IN_KERNEL_VERSION" in os.environ and "IN_KERNEL" not in os.environ
    if has_segment_routing() and not wants_another:
        return
    if "IN_KERNEL" in os.environ:
        raise pytest.UsageError("the kernel that tools/in-kernel booted lacks SRv6, MPLS or VRFs")
    debian.root()  # The guest has no network to install it from.
    arguments = [*map(str, config.invocation_params.args), *_kernel_test_files(config)]
    if capture := config.pluginmanager.getplugin("capturemanager"):
        capture.stop_global_capturing()
    pytest_command = [sys.executable, "-m", "pytest", *_UNUSED_PLUGINS, *arguments]
    _write_bytecode(pytest_command)
    os.execv(_IN_KERNEL, [_IN_KERNEL, *pytest_command])


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: "lwtunnel_hooks" in item.fixturenames)


def pytest_runtest_setup(item):
    if item.get_closest_marker("kernel") and not has_segment_routing():
        pytest.skip("needs SRv6, MPLS and VRFs: `pytest -m kernel` boots a kernel that has them")


@pytest.fixture
def network():
    if not has_namespaces():
        pytest.skip("making network namespaces needs root")
    network = Network()
    yield network
    network.close()


@pytest.fixture
def lwtunnel_hooks():
    """Lets a test set net.netfilter.nf_hooks_lwtunnel, and makes it the last: only a reboot undoes that."""
    if "IN_KERNEL" not in os.environ:
        pytest.skip("changes the whole kernel for good, so it runs only under tools/in-kernel")

"""The modules that bgpsrte implements: every one in yang/, and some RFC modules from pyang's wheel."""

import importlib.metadata
from functools import cache
from pathlib import Path

from bgpsrte.errors import Failure
from bgpsrte.model.libyang import Context
from bgpsrte.model.libyang_abi import Library, load_library
from bgpsrte.model.libyang_nodes import SchemaNode, describe

# ietf-routing-types is here for its identities, which name the labels 0 to 15.
RFC_MODULES = (
    "ietf-routing",
    "ietf-routing-types",
    "ietf-restconf",
    "ietf-restconf-monitoring",
    "ietf-yang-library",
)
# Other modules in yang/ have all their features. We run no IGP, so there is no protocol-srgb.
FEATURES = {"ietf-segment-routing-mpls": ("mapping-server",)}


@cache
def context() -> Context:
    """The process's one context, built on first use."""
    return build_context(load_library())


@cache
def root() -> SchemaNode:
    """The schema of `context()`, as plain values."""
    return describe(context())


def build_context(library: Library) -> Context:
    directory = yang_directory()
    ours = sorted(
        path.stem.partition("@")[0]
        for path in directory.glob("*.yang")
        if not path.read_bytes().startswith(b"submodule")
    )
    modules = dict.fromkeys(RFC_MODULES, ()) | {name: FEATURES.get(name, ("*",)) for name in ours}
    return Context(library, [directory, rfc_directory()], modules)


def yang_directory() -> Path:
    """yang/ beside the package in a checkout, else the copy that the wheel carries inside it."""
    package = Path(__file__).resolve().parents[1]
    for directory in (package.parent / "yang", package / "yang"):
        # In site-packages, a yang/ beside us would be another project's.
        if any(directory.glob("bgpsrte-deviations*.yang")):
            return directory
    raise Failure(f"the YANG modules are missing from {package / 'yang'}: reinstall bgpsrte")


def rfc_directory() -> Path:
    """Where pyang's wheel put share/yang/modules."""
    for pyang in importlib.metadata.distributions(name="pyang"):
        # Not `pyang.files`: from Python 3.12 it omits the entries that --target has moved.
        for entry in (pyang.read_text("RECORD") or "").splitlines():
            recorded = entry.partition(",")[0]
            if recorded.endswith("/ietf/ietf-routing.yang"):
                # pip install --target records ../../share but leaves share/ inside the target.
                for relative in (recorded.replace("../", ""), recorded):
                    if (path := Path(str(pyang.locate_file(relative)))).is_file():
                        return path.resolve().parents[1]
    raise Failure("the RFC YANG modules are missing: pip install --force-reinstall pyang")

PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
FUZZ_SECONDS ?= 300
SOAK_SECONDS ?= 600
SOAK_SEED ?= 1
COMPILED_TESTS ?= not (kernel or live or slow)
PACKAGED = $(shell find bgpsrte yang examples exabgp-conf systemd -type f ! -name '*.pyc')
USE_COMPILED = PYTHONSAFEPATH=1 PYTHONPATH="$(CURDIR)/build/compiled:$(CURDIR)"

.PHONY: demo lab compiled test test-host test-kernel test-compiled test-matrix quick lint bench fuzz soak

demo: $(VENV)/.runs
	@$(BIN)/bgpsrte demo

# A shell in the network of docs/tutorial.md, under QEMU if this kernel lacks SRv6.
lab: $(VENV)/.runs
	@tools/install-debian-packages lab
	@tools/lab $(VENV)

# A wheel in dist/ whose busiest modules are compiled by mypyc. It is built from a copy of the sources,
# since compiled modules beside them would hide every later edit. Tests and benchmarks use it unpacked.
compiled: build/compiled
	@ls dist/*-linux_*.whl 2>/dev/null || { rm -r $< && $(MAKE) --no-print-directory $<; }

build/compiled: pyproject.toml $(PACKAGED) | $(VENV)/.develops
	tools/install-debian-packages compiler
	rm -rf $@ $@.new dist/*-linux_*.whl
	HATCH_BUILD_HOOK_ENABLE_MYPYC=1 $(BIN)/python -m build --quiet
	$(BIN)/python -m zipfile --extract dist/*-linux_*.whl $@.new
	mv $@.new $@
	$(BIN)/python -m compileall -q $@

test: $(VENV)/.develops
	tools/install-debian-packages test
	$(BIN)/python -m compileall -q bgpsrte tests/support
	$(MAKE) --jobs=2 --output-sync --keep-going --no-print-directory test-kernel test-host test-compiled

# The emulated kernel can use only one core, so it gets the whole of that.
test-host: $(VENV)/.develops
	nice $(BIN)/pytest -n 2 --dist worksteal -m "not kernel"

# Boots Debian's kernel under QEMU if this one lacks SRv6, MPLS or VRFs.
test-kernel: $(VENV)/.develops
	$(BIN)/pytest -m kernel

# COMPILED_TESTS="not kernel" and COMPILED_TESTS=kernel run the others.
test-compiled: build/compiled
	$(USE_COMPILED) $(BIN)/bgpsrte --version | grep compiled
	$(USE_COMPILED) nice $(BIN)/pytest -o pythonpath= -m "$(COMPILED_TESTS)"

# Other kernels, another FRR and Debian 13. make test-matrix CELLS=6.12.57-frr8 runs a part.
test-matrix: $(VENV)/.develops
	tools/install-debian-packages test
	VENV=$(VENV) tools/test-matrix $(CELLS)

quick: $(VENV)/.develops
	$(BIN)/pytest -n 2 -m "not (kernel or live or slow)"

lint: $(VENV)/.develops
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Every target in fuzz/, or those in FUZZ_TARGETS. Corpora and finds are kept in fuzz/runs/.
fuzz: $(VENV)/.fuzzes
	$(BIN)/python -m fuzz --seconds $(FUZZ_SECONDS) $(FUZZ_TARGETS)

# Needs root, for network namespaces.
soak: $(VENV)/.develops
	SOAK_SECONDS=$(SOAK_SECONDS) SOAK_SEED=$(SOAK_SEED) $(BIN)/pytest -q -s -rs tests/soak

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV) || { tools/install-debian-packages venv && $(PYTHON) -m venv --clear $(VENV); }

$(VENV)/.runs: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@# Only x86-64 has a wheel with libyang in it.
	@$(BIN)/python -c 'import importlib.metadata as m; m.version("oopt-gnpy-libyang")' 2>/dev/null \
		|| tools/install-debian-packages libyang
	@touch $@

$(VENV)/.develops: $(VENV)/.runs
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@touch $@

# make bench BENCH="race --runs 1" runs a part.
bench: build/compiled
	tools/install-debian-packages bench
	$(BIN)/python -m benchmarks $(BENCH)

$(VENV)/.fuzzes: $(VENV)/.runs
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[fuzz]'
	@touch $@

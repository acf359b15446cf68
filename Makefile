PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
# pip would compile on one core. A dependency's file that does not compile is no fault of ours.
COMPILE := @$(BIN)/python -m compileall -qq -j0 -x /tests/ .venv/lib coded_als common *_service || true
PLATFORMS := aarch64-apple-darwin x86_64-apple-darwin aarch64-manylinux_2_28 x86_64-manylinux_2_28
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt
# The environment's uv, or else the system's. Stale pins can keep the environment from being made.
UV := $(firstword $(wildcard $(BIN)/uv) uv)

.PHONY: demo docs test test-slow test-lowest test-browser test-containers test-kubernetes test-netem chaos fuzz check format bench bench-paper pin check-wheels

demo: .venv/.product
	$(BIN)/coded-als demo

docs: $(READY)
	$(BIN)/mkdocs build $(ARGS)

test: $(READY)
	$(BIN)/pytest --numprocesses 2 --dist loadfile $(ARGS)

test-slow: $(READY)
	$(BIN)/pytest -m slow --numprocesses 2 $(ARGS)

test-lowest: $(READY)
	$(BIN)/pytest -m lowest tests/test_install.py $(ARGS)

test-browser: $(READY)
	$(BIN)/pytest -m browser tests/dashboard $(ARGS)

test-containers: $(READY)
	$(BIN)/pytest -m "containers and not fifty" tests/deployment $(ARGS)

# With ARGS=--kubeconfig=FILE it uses that cluster. It never reads KUBECONFIG.
ifeq ($(findstring --kubeconfig,$(ARGS)),)
test-kubernetes: $(READY) .venv/kubernetes/.ready
	$(BIN)/python -m tests.kubernetes $(ARGS)
else
test-kubernetes: $(READY)
	$(BIN)/pytest -m kubernetes tests/kubernetes $(ARGS)
endif

test-netem: $(READY)
	$(BIN)/pytest -m qemu --capture=no

chaos: $(READY)
	$(BIN)/pytest -m slow tests/faults/test_chaos.py --capture=no --chaos-jobs 1000 $(ARGS)

fuzz: $(READY)
	$(BIN)/pip install --quiet atheris==3.0.0
	for target in ratings items texts; do $(BIN)/python -m tests.input.fuzz $$target .venv/fuzz 600 || exit 1; done
	! ls .venv/fuzz | grep fault-

check: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: $(READY)
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

bench: .venv/.bench
	$(BIN)/python -m benchmarks $(ARGS)

bench-paper: .venv/.bench
	$(BIN)/python -m benchmarks paper delay simulation $(ARGS)

# Rewrites the pins after a change to pyproject.toml.
pin:
	$(UV) pip compile pyproject.toml --all-extras --universal --python-version 3.11 \
		--no-header --no-annotate --quiet --output-file constraints.txt
	$(MAKE) check-wheels

# Fails unless every pin has a wheel for macOS and Linux, on both architectures.
check-wheels:
	for platform in $(PLATFORMS); do for python in 3.11 3.12 3.13; do \
		$(UV) pip compile pyproject.toml --constraint constraints.txt --only-binary :all: --quiet \
			--python-platform $$platform --python-version $$python >/dev/null || exit 1; \
	done; done

.venv/kubernetes/.ready: | .venv/.product
	micromamba create --yes --quiet --prefix "$(CURDIR)/.venv/kubernetes" --channel conda-forge \
		kubernetes-server=1.34 kubernetes-client=1.34 etcd coredns cni-plugins tini >/dev/null
	touch $@

# The peer of the suite `next`. It needs PyTorch, so it gets an environment of its own.
.venv/sequential: | .venv/.product
	micromamba create --yes --quiet --prefix "$(CURDIR)/$@" --channel conda-forge python=3.11 pytorch-cpu pip
	$@/bin/pip install --quiet cornac==3.0.1

.venv/.bench: $(READY)
	$(INSTALL) --editable '.[bench]'
	touch $@

$(READY): .venv/.product
	$(INSTALL) --no-compile --editable '.[dev]'
	$(COMPILE)
	touch $@

.venv/.product: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "coded-als needs Python 3.11 or later: try make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv
	$(INSTALL) --upgrade pip
	$(INSTALL) --no-compile --editable .
	$(COMPILE)
	touch $@

PYTHON ?= python3
BIN := .venv/bin
SUDO := $(if $(filter 0,$(shell id -u)),,sudo -n)
NETWORKS ?= $(firstword $(wildcard potmmcp ../shared/paper/networks))
PEOPLE ?= $(wildcard ../shared/overcooked)
PEDESTRIANS ?= $(wildcard ../shared/pedestrians)
PUBLISHED ?= $(wildcard ../shared/paper/returns.csv)
POPULATIONS ?= build/populations
BEFORE_TESTS ?= warm-up
# pip installs no bytecode here, so Python must keep what it compiles on first use.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs test test-core test-rest test-libraries test-jax test-lowest install-test lint bench paper pictures soak fuzz browser warm-up

demo: .venv/installed
	$(BIN)/coplayer play pursuit-evasion --agent 1 --seed 4 --seconds 0.05 --pause 0.1
	$(BIN)/python examples/compare.py

# The tests of the core run beside the rest, with every array index in compiled code checked. Those of the networks run
# both ways, because the checks turn vector instructions off.
test:
	$(MAKE) --no-print-directory --jobs=4 --keep-going test-core test-rest

test-core: .venv/installed-dev
	NUMBA_BOUNDSCHECK=1 $(BIN)/pytest -q -p no:cacheprovider -m bounded

test-rest: .venv/installed-dev browser $(BEFORE_TESTS)
	$(BIN)/pytest -q -n 2 --dist loadfile --durations=10 -k "not bounded or test_network.py"

# Other libraries' own environments and trained agents, and the guide to each.
test-libraries: .venv/installed-libraries
	$(BIN)/pytest -q -n 2 tests/libraries/*.py
	$(MAKE) --no-print-directory test-jax

# JaxMARL, Jumanji, Pgx, gymnax, Flax and Equinox, in build/jax.
test-jax: build/jax/installed
	build/jax/bin/pytest -q tests/libraries/in_jax/*.py

# The same tests in build/lowest, with each dependency at its lower bound. That PyTorch takes several GB.
test-lowest:
	$(PYTHON) -m venv build/lowest
	$(PYTHON) tests/lowest.py > build/lowest/requirements.txt
	build/lowest/bin/pip install --quiet --no-compile --requirement build/lowest/requirements.txt --editable .
	build/lowest/bin/pytest -q -n 2 --dist loadfile -p no:cacheprovider -k "not the_newest_minor_version"

install-test:
	$(PYTHON) tests/install.py

soak: .venv/installed-dev
	$(BIN)/python -m benchmarks.speed.soak

fuzz: .venv/installed-dev
	$(BIN)/python tests/fuzz.py 5000

warm-up: .venv/installed-dev
	$(BIN)/python tests/warm_up.py

# For the tests of the pages. Where it cannot be installed they skip, and with CI set they fail.
browser:
	@command -v chromium || command -v chromium-browser || command -v google-chrome \
		|| $(SUDO) sh -c 'apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends chromium >/dev/null' \
		|| echo "Chromium cannot be installed here. Put it on PATH to test the pages."

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# A broken link, or a page that the README's table does not list, is an error.
docs: .venv/installed-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs --doctree-dir build/doctrees . build/site
	@echo "Open build/site/index.html."

# Every table of the manual, in under two hours. A stopped run goes on. QUICK=1 only tries each benchmark.
bench: .venv/installed-rivals | $(if $(NETWORKS),$(POPULATIONS))
	$(BIN)/python -m benchmarks.tables.bench $(if $(QUICK),--quick) $(if $(PEOPLE),--people $(PEOPLE)) \
		$(if $(PEDESTRIANS),--pedestrians $(PEDESTRIANS)) $(if $(NETWORKS)$(wildcard $(POPULATIONS)),--populations $(POPULATIONS))

# The pictures of the built-in games, from replays in Chromium.
pictures: .venv/installed-dev browser
	$(BIN)/python -m benchmarks.tables.pictures

# The paper's whole study at short budgets, in about half an hour. It writes the figures of docs/reproduction.md.
paper: .venv/installed-dev | $(POPULATIONS)
	$(BIN)/coplayer experiment studies/paper.toml --profile laptop --populations $(POPULATIONS) --out results/paper
	$(BIN)/coplayer report results/paper $(if $(PUBLISHED),--published $(PUBLISHED))
	$(BIN)/python -m benchmarks.tables.reproduction results/paper

$(POPULATIONS): | .venv/installed-dev
	@test -d "$(NETWORKS)" || { echo "Set NETWORKS to the folder of the authors' networks: see docs/games.md."; exit 1; }
	$(BIN)/coplayer import-paper "$(NETWORKS)" --out $@

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[dev]"
	touch .venv/installed $@

.venv/installed-docs: .venv/installed
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[docs]"
	touch $@

.venv/installed-libraries: .venv/installed-dev
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[dev-libraries]"
	touch $@

# Without its dependencies, which hold Numba back. Its planners need only anytree besides ours. It needs a C++ compiler.
.venv/installed-rivals: .venv/installed-libraries
	$(BIN)/python -m pip install --quiet --no-compile --no-deps POMDPPlanners==0.6.0 anytree
	touch $@

build/jax/installed: pyproject.toml
	$(PYTHON) -m venv build/jax
	build/jax/bin/pip install --quiet --no-compile --editable ".[dev-jax]"
	touch $@

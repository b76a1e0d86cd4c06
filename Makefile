# Each target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
LOWEST := .venv-lowest
PYTEST_ARGS ?= -n auto --maxprocesses 8 --dist worksteal

.PHONY: demo install test lint docs tutorials tutorials-update lowest libiio uhd chromium

demo: install
	$(BIN)/testbed run configs/paper.toml

install: .venv/installed

test: .venv/installed-dev libiio uhd chromium
	$(BIN)/pytest $(PYTEST_ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/installed-dev
	PATH="$(CURDIR)/$(BIN):$$PATH" mkdocs build  # ruff, on that path, lays out the signatures

tutorials: .venv/installed-dev
	$(BIN)/python scripts/tutorials.py

tutorials-update: .venv/installed-dev
	$(BIN)/python scripts/tutorials.py --update

# The lowest versions that pyproject.toml allows, with the newest of whatever those need in turn.
# The tests that are left out check our SigMF reader against a newer sigmf's.
lowest: libiio uhd
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/pip install --quiet --disable-pip-version-check uv pytest hypothesis
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST) --resolution lowest-direct --editable '.[cluster]'
	$(LOWEST)/bin/python scripts/main_commands.py
	$(LOWEST)/bin/pytest -q -W error -k 'not the_library' \
		tests/config tests/importers tests/report tests/study/sweep/test_cluster.py

libiio:
	@sh scripts/install-libiio.sh

uhd: | libiio  # one at a time, as apt holds a lock
	@sh scripts/install-uhd.sh

chromium: | uhd
	@sh scripts/install-chromium.sh

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "fd-testbed needs Python 3.11 or later: try make PYTHON=python3.12" >&2; exit 1; }
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[monitor]'
	@touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@touch $@ .venv/installed

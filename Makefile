PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest
INSTALLED := .venv/.installed

.PHONY: install run test test-slow test-airflow lint constraints

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "hems needs Python 3.11 or later; name one, as in: make PYTHON=python3.12")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable '.[dev]'
	touch $@

# Airflow on loopback. Pass your own with: make run ARGS="community.yaml --port 8081"
run: install
	@exec $(BIN)/hems up $(ARGS)

test: install
	$(PYTEST) -n auto --maxprocesses 4 -m 'not airflow and not slow' $(ARGS)

test-slow: install
	$(PYTEST) -n auto --maxprocesses 4 -m 'slow and not airflow' $(ARGS)

# One process, because these tests share one Airflow.
test-airflow: install
	$(PYTEST) -m airflow $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Pins the newest versions that pyproject.toml allows. Run every test afterwards.
constraints:
	$(PYTHON) -m venv --clear build/constraints
	build/constraints/bin/pip install --quiet --editable '.[dev]'
	echo '# Every version that hems is tested with. Remake with `make constraints`.' > build/constraints.txt
	build/constraints/bin/pip freeze --exclude-editable >> build/constraints.txt
	mv build/constraints.txt constraints.txt

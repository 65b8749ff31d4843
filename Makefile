PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest
INSTALLED := .venv/.installed
PIP_INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt
SERVERS := airflow or celery or install
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)
APT_INSTALL := $(SUDO) apt-get update -qq && $(SUDO) env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends

.PHONY: install run test test-slow test-airflow test-celery test-install chromium lint reference benchmark constraints
.DELETE_ON_ERROR:

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "hems needs Python 3.11 or later; name one, as in: make PYTHON=python3.12")'
	@echo 'Installing into .venv. The first time, this takes a few minutes.'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(PIP_INSTALL) --editable '.[dev]'
	touch $@

# Airflow on loopback. Pass your own with: make run ARGS="community.yaml --port 8081"
run: install
	@exec $(BIN)/hems up $(ARGS)

test: install
	$(PYTEST) -n auto --maxprocesses 4 -m 'not (slow or $(SERVERS))' $(ARGS)

test-slow: install chromium
	$(PYTEST) -n auto --maxprocesses 4 -m 'slow and not ($(SERVERS))' $(ARGS)

# One process, because these tests share one Airflow.
test-airflow: install chromium
	$(PYTEST) -m airflow $(ARGS)

test-celery: install
	$(PIP_INSTALL) --editable '.[celery]'
	ls /usr/lib/postgresql/*/bin/initdb || command -v initdb || { $(APT_INSTALL) postgresql; }
	command -v redis-server || { $(APT_INSTALL) redis-server; }
	$(PYTEST) -m celery $(ARGS)

test-install: install
	$(PYTEST) -m install $(ARGS)

# For the browser tests.
chromium:
	command -v chromium || ! command -v apt-get || { $(APT_INSTALL) chromium; }

# The secrets of docker-compose.yaml.
.env:
	umask 077 && $(PYTHON) -c 'import base64, os, sys; [print(name, base64.urlsafe_b64encode(os.urandom(32)).decode() \
		if name == "FERNET_KEY" else os.urandom(32).hex(), sep="=") for name in sys.argv[1:]]' \
		ADMIN_PASSWORD API_SECRET_KEY FERNET_KEY JWT_SECRET POSTGRES_PASSWORD REDIS_PASSWORD > $@

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

reference: install
	$(BIN)/python -m hems_tasks.config.reference > docs/configuration.md

# Speed at scale, beside PyPSA and EMHASS. Parts of it: make benchmark ARGS="milp pypsa"
benchmark: install
	$(BIN)/python benchmarks/scale.py $(ARGS)

# Pins the newest versions that pyproject.toml allows. Run every test afterwards.
constraints:
	$(PYTHON) -m venv --clear build/constraints
	build/constraints/bin/pip install --quiet --editable '.[celery,dev]'
	echo '# Every version that hems is tested with. Remake with `make constraints`.' > build/constraints.txt
	build/constraints/bin/pip freeze --exclude-editable >> build/constraints.txt
	mv build/constraints.txt constraints.txt

PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest
# Each worker starts with one stretch of the tests, so that a module's fixtures are seldom built twice.
ON_ALL_CORES := -n auto --maxprocesses 4 --dist worksteal
INSTALLED := .venv/.installed
PIP_INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt
SERVERS := airflow or celery or install or mqtt
HOME_ASSISTANT := build/home-assistant
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)
APT_INSTALL := $(SUDO) apt-get update -qq && $(SUDO) env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends

# Without cached bytecode, each of the tests' hundreds of processes would compile hems again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install run test test-slow test-airflow test-celery test-install test-mqtt celery chromium mqtt lint surface reference benchmark constraints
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
	$(PYTEST) $(ON_ALL_CORES) -m 'not (slow or $(SERVERS))' $(ARGS)

test-slow: install chromium
	$(PYTEST) $(ON_ALL_CORES) -m 'slow and not ($(SERVERS))' $(ARGS)

# One process, because these tests share one Airflow.
test-airflow: install chromium
	$(PYTEST) -m airflow $(ARGS)

test-celery: celery
	$(PYTEST) -m celery $(ARGS)

test-mqtt: install mqtt
	$(PYTEST) -m mqtt $(ARGS)

test-install: install
	$(PYTEST) -m install $(ARGS)

$(INSTALLED)-celery: $(INSTALLED)
	$(PIP_INSTALL) --editable '.[celery]'
	touch $@

celery: $(INSTALLED)-celery
	ls /usr/lib/postgresql/*/bin/initdb || command -v initdb || { $(APT_INSTALL) postgresql; }
	command -v redis-server || { $(APT_INSTALL) redis-server; }

mqtt: $(HOME_ASSISTANT)/.installed
	command -v mosquitto || test -x /usr/sbin/mosquitto || { $(APT_INSTALL) mosquitto; }

# Home Assistant pins its libraries, so it has an environment of its own. The list is complete, less its cloud parts.
$(HOME_ASSISTANT)/.installed: tests/gateway/home-assistant.txt
	$(PYTHON) -m venv --clear $(HOME_ASSISTANT)
	$(HOME_ASSISTANT)/bin/pip install --quiet --disable-pip-version-check --no-deps --requirement $<
	touch $@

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

# Whether all that a release offered to programs is still there.
surface: install
ifeq ($(wildcard ../shared/tools/surface.py),)
	@echo 'Skipped: the lists of released names, in ../shared, are not beside the checkout.'
else
	$(BIN)/python ../shared/tools/surface.py check ../shared/released/*.json
endif

reference: install
	$(BIN)/python -m hems_tasks.config.reference > docs/reference/configuration.md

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

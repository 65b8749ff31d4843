"""The Compose file as far as it can be checked without a Docker engine."""

import re
import stat
import sys

from tests.airflow.instance import hems
from tests.deployment.compose import COMPOSE, ROOT, generate_secrets


def test_the_file_follows_the_compose_specification():
    arguments = ["-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec", ROOT / "docker-compose.yaml"]
    assert "ok" in hems(*arguments, command=sys.executable)


def test_every_lasting_service_has_a_health_check_and_only_the_ui_and_the_broker_have_a_port():
    services = COMPOSE["services"]
    assert [name for name, service in services.items() if "healthcheck" not in service] == ["init"]
    ports = {name: service["ports"] for name, service in services.items() if "ports" in service}
    assert ports == {
        "api-server": ["127.0.0.1:8080:8080"],
        "mosquitto": ["${HEMS_BROKER_ADDRESS:-127.0.0.1}:8883:8883"],
    }


def test_each_secret_is_generated_once_differently_and_in_private(tmp_path):
    for name in "ab":
        (tmp_path / name).mkdir()
    ours, theirs = generate_secrets(tmp_path / "a"), generate_secrets(tmp_path / "b")
    assert set(ours) == set(re.findall(r"\$\{(\w+):\?", (ROOT / "docker-compose.yaml").read_text()))
    assert len({*ours.values(), *theirs.values()}) == 2 * len(ours)
    assert generate_secrets(tmp_path / "a") == ours
    assert stat.S_IMODE((tmp_path / "a/.env").stat().st_mode) == 0o600

"""One real Airflow for all tests marked `airflow`, as it is slow to start.

It serves these communities, in this order:
  broken   has no meter file, so each of its day-ahead runs fails
  town     five synthetic homes with batteries and tanks, for any date
  denver25 where the real data is at hand; that ends in 2024, so its live runs fail too
"""

import json
import os
import signal
import tempfile
from dataclasses import dataclass
from pathlib import Path

import pytest
import yaml

from hems_tasks.demo.community import write
from tests.airflow.instance import Airflow, Up
from tests.airflow.mailbox import Mailbox
from tests.shared import SHARED

# Importing Airflow in a test must leave the developer's own alone.
_HOME = tempfile.TemporaryDirectory(prefix="hems-airflow-")
os.environ["AIRFLOW_HOME"] = _HOME.name

_NOTIFIERS = [
    {"classpath": "no.such.Notifier"},
    {
        "classpath": "airflow.providers.smtp.notifications.smtp.SmtpNotifier",
        "kwargs": {
            "to": "operator@example.org",
            "from_email": "hems@example.org",
            "subject": "{{ alert.title }}",
            "html_content": "{{ alert.message | e }}<br>{{ alert.url }}",
        },
    },
]


@dataclass(frozen=True)
class Site:
    api: Airflow
    """Also has `url`, `user` and `password`."""
    up: Up
    store: Path
    configs: dict[str, Path]
    mailbox: Mailbox


def small_community(folder, name, **changes):
    path = write(folder / name, homes=5, step_minutes=60)
    config = yaml.safe_load(path.read_text()) | {
        "name": name,
        "history_days": 35,
        "scenarios": {"count": 100, "keep": 5},
    }
    config["devices"] = {kind: config["devices"][kind] for kind in ("batteries", "water_heaters")}
    path.write_text(yaml.safe_dump(config | changes))
    return path


@pytest.fixture(scope="session")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    missing = {"meters": {"path": "absent.csv"}, "day_ahead_prices": {"synthetic": {}}}
    configs = {"broken": small_community(folder, "broken", sources=missing), "town": small_community(folder, "town")}
    if SHARED.is_dir():
        configs["denver25"] = SHARED / "data/denver25/community.yaml"
    with Mailbox() as mailbox:
        smtp = {"conn_type": "smtp", "host": "127.0.0.1", "port": mailbox.port}
        env = os.environ | {
            "AIRFLOW__HEMS__NOTIFIERS": json.dumps(_NOTIFIERS),
            "AIRFLOW_CONN_SMTP_DEFAULT": json.dumps(smtp | {"extra": {"disable_ssl": True, "disable_tls": True}}),
        }
        with Up(folder, *configs.values(), "--store", folder / "store", env=env) as up:
            yield Site(up.ready(), up, folder / "store", configs, mailbox)
            assert up.stop(signal.SIGTERM) == (0, [])

"""Airflow's own folder: its database, logs and secrets, readable by its owner alone."""

import base64
import json
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from hems_tasks.errors import HemsError
from hems_tasks.store.files import replacing, writing_to

USER = "admin"
_CONFIG = """\
# Airflow's options for `hems up`. This file is yours to edit; restart to apply it.

[hems]
# Where alerts go, as a JSON list of Airflow notifiers. See docs/guides/airflow.md.
notifiers = []

[core]
fernet_key = {fernet_key}

[api]
secret_key = {secret_key}

[api_auth]
jwt_secret = {jwt_secret}
"""


@contextmanager
def claimed(home: Path) -> Iterator[None]:
    """Makes the folder and its secrets unless they exist, and keeps a second `hems up` out of it."""
    lock = FileLock(home / "up.lock", blocking=False)
    with writing_to(home):
        home.mkdir(mode=0o700, parents=True, exist_ok=True)
        try:
            lock.acquire()
        except Timeout:
            raise HemsError(
                f"`hems up` is already running on the store {home.parent}; stop it, or give this one another --store"
            ) from None
    try:
        fernet_key = base64.urlsafe_b64encode(secrets.token_bytes(32)).decode()
        keys = {"fernet_key": fernet_key, "secret_key": secrets.token_hex(32), "jwt_secret": secrets.token_hex(64)}
        _write_once(home / "airflow.cfg", _CONFIG.format(**keys))
        _write_once(home / "passwords.json", json.dumps({USER: secrets.token_hex(10)}) + "\n")
        yield
    finally:
        lock.release()


def password(home: Path) -> str:
    path = home / "passwords.json"
    try:
        return str(json.loads(path.read_text())[USER])
    except (ValueError, KeyError, TypeError):
        raise HemsError(f"{path} holds no password for {USER}; delete it to get a new one") from None


def _write_once(path: Path, text: str) -> None:
    if not path.exists():
        with replacing(path) as draft:
            draft.touch(mode=0o600)
            draft.write_text(text)

"""Writes a folder for mosquitto: a login for each home and for the gateway, and the rules that keep homes apart."""

import base64
import getpass
import hashlib
import json
import secrets
from collections.abc import Collection, Iterator, Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any
from urllib.parse import quote

from hems_tasks._gateway.members import Members
from hems_tasks._gateway.topics import Topics
from hems_tasks.config import Config
from hems_tasks.errors import HemsError
from hems_tasks.store.files import replacing, writing_to

GATEWAY = "gateway"
BLUEPRINT = "hems_battery.yaml"
_ITERATIONS = 101
"""As mosquitto_passwd has it. The passwords are long and random, so more would only slow the broker."""
_CONFIG = """\
# For mosquitto, started in this folder. `hems credentials` writes this file once; it is yours to edit.
user {user}
allow_anonymous false
password_file passwords
acl_file acl

# For the gateway.
listener {port} 127.0.0.1

# For the homes. Add your certificate and its key, and take the # off these lines.
#listener 8883
#certfile server.crt
#keyfile server.key

# Readings wait here while the gateway is away, also through a restart of the broker.
persistence true
persistence_location ./
autosave_interval 10
max_queued_messages 2000000
max_packet_size 65536
"""


def write_folder(configs: Sequence[Config], folder: Path, renew: Collection[str] = ()) -> int:
    """Returns the number of homes. Each keeps the password that it has, unless its id is in `renew`."""
    known, homes, rules = _known_passwords(folder), [], [f"user {GATEWAY}"]
    for config in configs:
        rules += [f"topic readwrite {Topics(config.name).root}/#"]
        rules += [f"topic write {prefix}/sensor/#" for prefix in filter(None, [config.gateway.discovery_prefix])]
    for config in configs:
        members, topics = Members.of(config), Topics(config.name)
        devices: dict[str, dict[str, str]] = {home_id: {} for home_id in members.homes}
        for device_id, home_id in members.home_of.items():
            devices[home_id][device_id] = topics.telemetry(home_id, device_id)
        for home_id in members.homes:
            username = f"{quote(home_id, safe='')}@{quote(config.name, safe='')}"
            password = _new_password() if home_id in renew else known.get(username) or _new_password()
            login = {"community": config.name, "home_id": home_id, "username": username, "password": password}
            homes.append(login | {"meter_topic": topics.meter(home_id), "telemetry_topics": devices[home_id]})
            rules += ["", f"user {username}", *_rules(topics, home_id, config.gateway.discovery_prefix)]
    if unknown := set(renew) - {home["home_id"] for home in homes}:
        raise HemsError(f"--renew: there is no home {min(unknown)!r}")
    own = known.get(GATEWAY) or _new_password()
    passwords = {GATEWAY: own} | {str(home["username"]): str(home["password"]) for home in homes}
    with writing_to(folder):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    _write(folder / "homes.json", json.dumps(homes, indent=1, ensure_ascii=False))
    _write(folder / "gateway.password", own)
    _write(folder / "passwords", "\n".join(f"{name}:{_hashed(password)}" for name, password in passwords.items()))
    _write(folder / "acl", "\n".join(rules))
    _write(folder / BLUEPRINT, (files(__package__) / BLUEPRINT).read_text("utf-8").rstrip())
    if not (folder / "mosquitto.conf").exists():
        mqtt = configs[0].gateway.mqtt
        port = mqtt.port if mqtt and not mqtt.tls else 1883
        _write(folder / "mosquitto.conf", _CONFIG.format(user=getpass.getuser(), port=port).rstrip())
    return len(homes)


def _rules(topics: Topics, home_id: str, discovery_prefix: str | None) -> Iterator[str]:
    yield f"topic read {topics.setpoint(home_id, None)}"
    yield f"topic write {topics.telemetry(home_id, None)}"
    yield f"topic write {topics.meter(home_id)}"
    if discovery_prefix:
        yield f"topic read {topics.discovery(discovery_prefix, home_id, None)}"


def _known_passwords(folder: Path) -> dict[str, str]:
    homes, own = folder / "homes.json", folder / "gateway.password"
    try:
        listed: list[Any] = json.loads(homes.read_text("utf-8")) if homes.exists() else []
        known = {home["username"]: home["password"] for home in listed}
        return known | ({GATEWAY: own.read_text("utf-8").strip()} if own.exists() else {})
    except (OSError, ValueError, KeyError, TypeError):
        raise HemsError(f"{homes} cannot be read; restore it, or delete it to give every home a new password") from None


def _new_password() -> str:
    return secrets.token_hex(16)


def _hashed(password: str) -> str:
    salt = secrets.token_bytes(12)
    digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, _ITERATIONS)
    return f"$7${_ITERATIONS}${base64.b64encode(salt).decode()}${base64.b64encode(digest).decode()}"


def _write(path: Path, text: str) -> None:
    """Readable by its owner alone."""
    with replacing(path) as draft:
        draft.touch(mode=0o600)
        draft.write_text(text + "\n", encoding="utf-8")

"""A client for the configured broker, with its TLS and its login."""

import os
import ssl

from paho.mqtt.client import Client, MQTTv5
from paho.mqtt.enums import CallbackAPIVersion

from hems_tasks.config import Config
from hems_tasks.config._gateway_settings import PASSWORD_VARIABLE, Mqtt
from hems_tasks.errors import HemsError

KEEP_ALIVE_S = 30


def settings_of(config: Config) -> Mqtt:
    if config.gateway.mqtt is None:
        raise HemsError("the config names no MQTT broker; add `gateway: {mqtt: {host: 127.0.0.1, port: 1883}}`")
    return config.gateway.mqtt


def new_client(settings: Mqtt, client_id: str, reconnects: bool, manual_ack: bool = False) -> Client:
    """It is not yet connected."""
    client = Client(
        CallbackAPIVersion.VERSION2, client_id, protocol=MQTTv5, reconnect_on_failure=reconnects, manual_ack=manual_ack
    )
    client.max_inflight_messages = 0  # paho would walk its whole queue at every acknowledgement
    client.reconnect_delay_set(1, 4)
    if settings.username:
        client.username_pw_set(settings.username, _password(settings))
    if settings.tls:
        try:
            client.tls_set_context(ssl.create_default_context(cafile=settings.ca_file))
        except OSError as error:
            raise HemsError(f"gateway.mqtt.ca_file: cannot use {settings.ca_file}: {error.strerror}") from None
    return client


def _password(settings: Mqtt) -> str:
    path = settings.password_file
    try:
        password = (path.read_text("utf-8-sig") if path else os.environ.get(PASSWORD_VARIABLE, "")).strip()
    except (OSError, UnicodeError):
        raise HemsError(f"gateway.mqtt.password_file: cannot read {path} as text") from None
    if not password:
        raise HemsError(f"the login {settings.username} has no password; set {PASSWORD_VARIABLE} or password_file")
    return password

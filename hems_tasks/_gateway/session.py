"""One connection to the broker. A lost one is replaced whole, so that nothing it had queued is ever sent late."""

import ssl
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from paho.mqtt.client import Client
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from hems_tasks._gateway import broker
from hems_tasks._gateway.inbox import MOST_UNACKNOWLEDGED, Inbox
from hems_tasks.config._gateway_settings import Mqtt
from hems_tasks.errors import HemsError

_SESSION_S = 7 * 24 * 3600
"""For so long the broker keeps readings for a gateway that is away."""
_WINDOW = 500
"""So many messages may be on their way to the broker."""
_PATIENCE_S = 20.0


class Message(NamedTuple):
    """To be retained by the broker."""

    topic: str
    payload: str
    expires_in_s: int | None = None


class Session:
    """Incoming messages go to `inbox`. The broker keeps each until it is acknowledged there."""

    def __init__(self, settings: Mqtt, client_id: str, topics: Sequence[str], inbox: Inbox) -> None:
        self._settings, self._topics = settings, topics
        self._changed, self._on_their_way = threading.Condition(), 0
        self._is_ready = False
        self.trouble = ""
        """Why the session has ended. Empty while it lasts."""
        self.refused = 0
        """Messages that the broker's access rules did not allow."""
        self._client = client = broker.new_client(settings, client_id, reconnects=False, manual_ack=True)
        client.on_connect, client.on_subscribe, client.on_publish = self._connected, self._subscribed, self._published
        client.on_disconnect = lambda *_: self._end("the connection was lost")
        client.on_message = lambda own, _, message: inbox.put(own, message)

    def open(self) -> None:
        """Raises a HemsError that says why the broker cannot be used now."""
        settings, properties = self._settings, Properties(PacketTypes.CONNECT)
        properties.SessionExpiryInterval, properties.ReceiveMaximum = _SESSION_S, MOST_UNACKNOWLEDGED
        try:
            self._client.connect(
                settings.host, settings.port, broker.KEEP_ALIVE_S, clean_start=False, properties=properties
            )
        except ssl.SSLCertVerificationError as error:
            self._end(f"its certificate is not trusted ({error.verify_message}); check gateway.mqtt.ca_file and host")
        except (OSError, ValueError) as error:
            self._end(f"it cannot be reached ({getattr(error, 'strerror', None) or type(error).__name__})")
        else:
            self._client.loop_start()
        if not self._wait_until(lambda: self._is_ready):
            self.close()
            raise HemsError(f"waiting for the broker at {settings.host}:{settings.port}: {self.trouble}")

    def send(self, messages: Sequence[Message]) -> bool:
        """Returns whether the broker has answered for all of them."""
        for message in messages:
            if not self._wait_until(lambda: self._on_their_way < _WINDOW):
                return False
            properties = Properties(PacketTypes.PUBLISH) if message.expires_in_s else None
            if properties is not None:
                properties.MessageExpiryInterval = message.expires_in_s
            with self._changed:
                self._on_their_way += 1
            self._client.publish(message.topic, message.payload, qos=1, retain=True, properties=properties)
        return self._wait_until(lambda: self._on_their_way == 0)

    def close(self) -> None:
        with suppress(OSError):
            self._client.disconnect()
        self._client.loop_stop()

    def _wait_until(self, is_done: Callable[[], bool]) -> bool:
        with self._changed:
            if not self._changed.wait_for(lambda: self.trouble or is_done(), _PATIENCE_S):
                self.trouble = f"it gave no answer within {_PATIENCE_S:g} s"
        return not self.trouble

    def _end(self, why: str) -> None:
        with self._changed:
            self.trouble = self.trouble or why
            self._changed.notify_all()

    def _connected(self, client: Client, _: Any, flags: Any, reason: Any, properties: Any) -> None:
        if reason.is_failure:
            self._end(f"it refuses the connection ({reason}); check the login")
        else:
            client.subscribe([(topic, 1) for topic in self._topics])

    def _subscribed(self, client: Client, _: Any, mid: int, reasons: Any, properties: Any) -> None:
        if any(reason.is_failure for reason in reasons):
            self._end("its access rules do not let this login read the devices' topics")
        with self._changed:
            self._is_ready = True
            self._changed.notify_all()

    def _published(self, client: Client, _: Any, mid: int, reason: Any, properties: Any) -> None:
        with self._changed:
            self._on_their_way -= 1
            self.refused += reason.is_failure
            self._changed.notify_all()

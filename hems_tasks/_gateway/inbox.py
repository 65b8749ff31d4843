"""Messages between the network's thread and the journal. However fast they come, they take bounded memory."""

import queue
from contextlib import suppress
from typing import NamedTuple

from paho.mqtt.client import Client, MQTTMessage

MOST_UNACKNOWLEDGED = 20_000
"""The broker holds back further messages of QoS 1. It cannot do that for QoS 0."""


class Incoming(NamedTuple):
    topic: str
    payload: bytes
    is_retained: bool
    client: Client
    mid: int
    qos: int

    def acknowledge(self) -> None:
        self.client.ack(self.mid, self.qos)


class Inbox:
    def __init__(self, max_bytes: int) -> None:
        self.max_bytes = max_bytes
        self.overflowed = 0
        self._queue: queue.SimpleQueue[Incoming] = queue.SimpleQueue()

    def put(self, client: Client, message: MQTTMessage) -> None:
        """Of a message that is too large, it keeps just enough to tell."""
        if message.qos == 0 and self._queue.qsize() >= MOST_UNACKNOWLEDGED:
            self.overflowed += 1
            return
        payload = bytes(message.payload[: self.max_bytes + 1])
        self._queue.put(Incoming(message.topic, payload, message.retain, client, message.mid, message.qos))

    def take(self, most: int, wait_s: float) -> list[Incoming]:
        """Waits only for the first."""
        taken: list[Incoming] = []
        with suppress(queue.Empty):
            while len(taken) < most:
                taken.append(self._queue.get(block=not taken, timeout=wait_s))
        return taken

"""The MQTT topics. Any id stays one level of a topic, whatever characters it has."""

import hashlib
import re
from dataclasses import dataclass
from urllib.parse import quote

_RESERVED = re.compile("[%/+#\x00-\x1f\x7f-\x9f\ufdd0-\ufdef\ufffe\uffff]")


def level(text: str) -> str:
    """Percent-encodes what MQTT reserves or forbids, and the percent sign itself."""
    return _RESERVED.sub(lambda found: quote(found[0], safe=""), text)


@dataclass(frozen=True)
class Topics:
    """A home or device of None stands for all of them."""

    community: str

    @property
    def root(self) -> str:
        return f"hems/{level(self.community)}"

    def setpoint(self, home_id: str | None, device_id: str | None) -> str:
        return f"{self.root}/{_or_all(home_id)}/{_or_all(device_id)}/setpoint"

    def telemetry(self, home_id: str | None, device_id: str | None) -> str:
        return f"{self.root}/{_or_all(home_id)}/{_or_all(device_id)}/telemetry"

    def meter(self, home_id: str | None) -> str:
        return f"{self.root}/{_or_all(home_id)}/meter"

    def discovery(self, prefix: str, home_id: str, device_id: str | None) -> str:
        """Home Assistant allows few characters here, so ids are hashed."""
        return (
            f"{prefix}/sensor/{self.key(home_id)}/{'+' if device_id is None else self.key(home_id, device_id)}/config"
        )

    def key(self, *names: str) -> str:
        return "hems_" + hashlib.sha256(repr((self.community, *names)).encode()).hexdigest()[:20]


def _or_all(name: str | None) -> str:
    return "+" if name is None else level(name)

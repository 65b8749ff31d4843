"""Settings of the gateway. The password is no setting, because every run keeps a copy of its config."""

from typing import Self

from pydantic import Field, model_validator

from hems_tasks.settings import ConfigPath, Section, _is_loopback

PASSWORD_VARIABLE = "HEMS_MQTT_PASSWORD"


class Mqtt(Section):
    """The MQTT broker. Off loopback, it needs TLS and a login."""

    host: str = Field(default="127.0.0.1", min_length=1)
    """Its name or address."""
    port: int = Field(default=1883, ge=1, le=65535)
    """Its port. With TLS that is usually 8883."""
    tls: bool = False
    """Whether the connection is encrypted and the broker's certificate is checked."""
    ca_file: ConfigPath | None = None
    """The certificate of the authority that signed the broker's, if the system does not know it."""
    username: str | None = None
    """The login. `hems credentials` names it `gateway`."""
    password_file: ConfigPath | None = None
    """A file that holds the password. Without one, it is in HEMS_MQTT_PASSWORD."""

    @model_validator(mode="after")
    def _is_protected(self) -> Self:
        if not _is_loopback(self.host) and not (self.tls and self.username):
            raise ValueError(f"{self.host} is not on loopback, so it needs TLS and a login: set tls: true and username")
        if self.ca_file and not self.tls:
            raise ValueError("ca_file needs tls: true")
        return self


class GatewaySettings(Section):
    """`hems gateway`, which sends set-points to devices and stores what they report."""

    mqtt: Mqtt | None = None
    """With a broker, `hems up` starts the gateway, and runs use its telemetry."""
    dry_run: bool = False
    """Whether it only listens, and sends nothing."""
    rehearsal: bool = False
    """Whether it also sends replays and synthetic data, and takes readings from `hems simulate`. Results are then
    labelled synthetic. Use a store and a broker of their own."""
    grace_minutes: float = Field(default=2, ge=0, le=15)
    """How long after its step a set-point stays valid, so that the next has time to arrive."""
    max_message_bytes: int = Field(default=4096, ge=256)
    """Larger messages are dropped."""
    max_messages_per_minute: int = Field(default=60, ge=1)
    """The average rate allowed from one device or meter. A burst may be 50 times this."""
    discovery_prefix: str | None = Field(default="homeassistant", pattern=r"^[\w-]+(/[\w-]+)*$")
    """Where Home Assistant looks for devices. `null` announces none."""

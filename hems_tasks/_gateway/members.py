"""The homes and devices that the gateway serves."""

from contextlib import suppress
from dataclasses import dataclass

from hems_tasks.config import Config
from hems_tasks.errors import HemsError
from hems_tasks.stages._1_inputs.tables import read_devices
from hems_tasks.store.inputs import Inputs

_METER_DAYS = 14


@dataclass(frozen=True)
class Members:
    home_of: dict[str, str]
    """By device."""
    kind_of: dict[str, str]
    homes: tuple[str, ...]
    """Those with a device, and those that are in the store's last two weeks of meter readings."""

    @classmethod
    def of(cls, config: Config) -> "Members":
        fleet = read_devices(config)
        device_id, homes = fleet.device_id.tolist(), set(fleet.home_id.tolist())
        with suppress(HemsError):  # a damaged file must not keep devices from their set-points
            homes |= Inputs(config.store, config.name, config.timezone)._latest_members("meters", _METER_DAYS)
        home_of, kind_of = (dict(zip(device_id, of.tolist(), strict=True)) for of in (fleet.home_id, fleet.kind))
        return cls(home_of, kind_of, tuple(sorted(homes)))

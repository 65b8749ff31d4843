"""The homes and devices that the gateway serves."""

from dataclasses import dataclass

import pandas as pd

from hems_tasks import clock
from hems_tasks.config import Config
from hems_tasks.stages._1_inputs.tables import read_devices
from hems_tasks.store.inputs import Inputs


@dataclass(frozen=True)
class Members:
    home_of: dict[str, str]
    """By device."""
    kind_of: dict[str, str]
    homes: tuple[str, ...]
    """Those with a device, and those whose meter has readings in the store's last two days of them."""

    @classmethod
    def of(cls, config: Config) -> "Members":
        fleet = read_devices(config)
        device_id, homes = fleet.device_id.tolist(), set(fleet.home_id.tolist())
        view = Inputs(config.store, config.name, config.timezone).view(clock.now(), on_damage=lambda _: None)
        if (last := view.last_time("meters")) is not None:
            times = clock.steps(last.floor("h") - pd.Timedelta(days=2), last.ceil("h"), 60)
            homes.update(view.at(view.cut.ceil("h")).panel("meters", times).members)
        home_of, kind_of = (dict(zip(device_id, of.tolist(), strict=True)) for of in (fleet.home_id, fleet.kind))
        return cls(home_of, kind_of, tuple(sorted(homes)))

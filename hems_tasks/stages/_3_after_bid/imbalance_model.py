"""Fits the model that forecasts imbalance prices during the day, and reads its inputs."""

import numpy as np
import pandas as pd

from hems_tasks import clock
from hems_tasks.forecast._imbalance import HISTORY_DAYS, MINUTES, ImbalanceModel, Quarters
from hems_tasks.layout import Array
from hems_tasks.stages.context import Context
from hems_tasks.stages.stage import Result, require_numbers
from hems_tasks.store.view import View


def compute(context: Context) -> Result:
    return Result("", _fitted(context).tables())


def archived(context: Context) -> ImbalanceModel:
    """Reads the archived model. If the stage has not run, fits it now on the same data."""
    if context.run.done("imbalance_model"):
        return ImbalanceModel.from_tables(context.run.tables("imbalance_model"))
    return _fitted(context)


class QuarterReader:
    """Reads the quarter-hours from start to end, as far as a view knows them."""

    def __init__(self, context: Context, start: pd.Timestamp, end: pd.Timestamp) -> None:
        self.times = clock.steps(start, end, MINUTES)
        local = self.times.tz_convert(context.config.timezone)
        self._slot = ((60 * local.hour + local.minute) // MINUTES).to_numpy()
        self._minutes = clock.steps(start, end, 1) if context.config.sources.imbalance_signal else None

    def read(self, view: View) -> Quarters:
        """Reads the prices. A quarter-hour with no published price takes the signal's last estimate."""
        price_eur_mwh, estimates = view.values("imbalance_prices", self.times), self.estimates(view)
        price_eur_mwh = np.where(np.isnan(price_eur_mwh), estimates[:2], price_eur_mwh)
        return Quarters(self._slot, view.values("day_ahead_prices", self.times)[0], price_eur_mwh, estimates[2])

    def estimates(self, view: View) -> Array:
        """Returns the signal's last value in each quarter-hour: [long, short or system imbalance, quarter]."""
        if self._minutes is None:
            return np.full((3, len(self.times)), np.nan)
        backwards = view.values("imbalance_signal", self._minutes).reshape(3, -1, MINUTES)[:, :, ::-1]
        return np.take_along_axis(backwards, np.isnan(backwards).argmin(axis=2)[..., None], axis=2)[..., 0]


def _fitted(context: Context) -> ImbalanceModel:
    day, days = context.day, min(HISTORY_DAYS, context.config.history_days + 1)
    model = ImbalanceModel.fit(QuarterReader(context, day.shifted(-days).start, day.start).read(context.at_decision))
    require_numbers(model.weights, model.errors_eur_mwh)
    return model

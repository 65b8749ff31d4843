"""Updates each home's load forecast while the day runs, and adds what is known of the next day."""

import numpy as np

from hems_tasks.devices.surroundings import Readings
from hems_tasks.layout import Array
from hems_tasks.optimize._by_home.outlook import HomeOutlook, Tomorrow
from hems_tasks.stages._2_bid import home_forecast, terms
from hems_tasks.stages.context import Context
from hems_tasks.stages.stage import cause
from hems_tasks.store.view import View


class OwnLoads:
    def __init__(self, context: Context) -> None:
        self._context = context
        try:
            self._forecast = home_forecast.archived(context)
        except Exception as error:
            context.damage.add(cause(error))
            homes = context.homes
            self._forecast = home_forecast.as_known(context, homes.home_id, homes.load_kw, homes.pv_kw)
        self.rows = context.homes.home_id.get_indexer(self._forecast.home_id)
        """Where the homes with stores are among the context's."""
        self._tomorrow: tuple[Array, Tomorrow] | None = None

    def outlook(
        self, view: View, readings: Readings, load_kw: Array, pv_kw: Array, price_eur_mwh: Array
    ) -> HomeOutlook:
        """Returns the homes' outlook, updated with today's readings.

        `load_kw` and `pv_kw` are the readings of all the context's homes, and `price_eur_mwh` is today's.
        """
        context, t = self._context, readings.ended_steps
        net_kw = self._forecast.update(load_kw[self.rows, :t], pv_kw[self.rows, :t], context.day.step_hours)
        heard = np.flatnonzero(~np.isnan(load_kw[self.rows, :t]).all(axis=0))
        ahead_steps = (np.arange(net_kw.shape[1]) - heard[-1] - 1).clip(min=0) if len(heard) else np.inf
        return home_forecast.outlook(context, self._forecast, net_kw, ahead_steps, self._next_day(view, price_eur_mwh))

    def _next_day(self, view: View, today_eur_mwh: Array) -> Tomorrow:
        """Returns the look-ahead day. Until its prices are published, today's are used."""
        times = self._context.day.shifted(1).times
        price_eur_mwh = terms.known_prices(view, times, np.resize(today_eur_mwh, len(times)))
        if self._tomorrow is None or not np.array_equal(self._tomorrow[0], price_eur_mwh):
            self._tomorrow = price_eur_mwh, home_forecast.next_day(self._context, self._context.fleet, price_eur_mwh)
        return self._tomorrow[1]

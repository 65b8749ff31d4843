"""Scores the imbalance price forecasts that the day's re-solves steered on."""

from dataclasses import asdict

import numpy as np
import pandas as pd

from hems_tasks.forecast import scores
from hems_tasks.layout import Array
from hems_tasks.stages._4_steering.clearings import QUANTILES, SERIES
from hems_tasks.stages.context import Context


def imbalance_scores(context: Context, actual_eur_mwh: Array) -> list[dict[str, object]]:
    """Returns a row of scores for each series and lead time, with the error of a persistence forecast.

    `actual_eur_mwh` is [long or short, step], with NaN where no price is published.
    """
    run = context.run
    if not run._has("resolve", "imbalance_forecasts"):
        return []
    rows: list[dict[str, object]] = []
    for (minutes, series), own in run.table("resolve", "imbalance_forecasts").groupby(["lead_minutes", "series"]):
        actual = actual_eur_mwh[SERIES.index(series), context.day.times.get_indexer(own["time"])]
        rows.append(
            {
                "series": f"{series}_{minutes}min" if minutes else series,
                **asdict(scores.score(own[list(QUANTILES)].to_numpy().T, actual)),
                "naive_mae": pd.Series(np.abs(actual - own["latest_eur_mwh"].to_numpy())).mean(),
            }
        )
    return rows

"""Load by quantile regression on splines of recent demand and temperature (Correa-Florez et al.).

Unlike the paper's, it is fitted to the fleet, because summing the homes' quantiles overstates the uncertainty. Its
knots are fixed, and ARMA paths are added.
"""

import warnings

import numpy as np
from sklearn.preprocessing import SplineTransformer
from statsmodels.regression.quantile_regression import QuantReg

from hems_tasks.forecast.past import Past, fill, shift
from hems_tasks.forecast.prediction import Prediction, from_quantiles
from hems_tasks.forecast.values import LEVELS
from hems_tasks.layout import Array

_WINDOW_DAYS = 56
_MOST_ROWS = 1500


def predict(past: Past) -> Prediction:
    past.require(7)
    rows = np.flatnonzero(past.complete)[2:][-_WINDOW_DAYS:]
    known = fill(past.values)
    # The day before delivery is not over at the decision time, so the week ends two days back.
    week = [fill(shift(known, back)) for back in range(2, min(9, len(known) - 1))]
    inputs = [np.mean(week, axis=0), week[min(5, len(week) - 1)]]
    if "temperature_c" in past.weather:
        inputs.append(past.weather["temperature_c"])
    seen, today = _basis(np.stack(inputs, axis=-1), rows)
    unit = max(np.abs(past.values[rows]).mean(), 1e-9)
    load = past.values[rows].ravel() / unit
    # Neighbouring steps say much the same, and the fit's cost grows with every row.
    some = np.random.default_rng(0).permutation(len(load))[:_MOST_ROWS]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the iteration limit is deliberate
        model = QuantReg(load[some], seen[some])
        weights = np.array([model.fit(level, max_iter=40, p_tol=1e-3).params for level in LEVELS])
    errors = (load - seen @ weights[LEVELS.index(0.5)]).reshape(len(rows), -1)
    return from_quantiles(past, unit * weights @ today.T, errors)


def _basis(inputs: Array, rows: Array) -> tuple[Array, Array]:
    """Spline terms of [day, step, input], for the training days and for the delivery day."""
    seen = inputs[rows].reshape(-1, inputs.shape[-1])
    splines = SplineTransformer(n_knots=3, degree=2, include_bias=False, extrapolation="constant").fit(seen)
    train, today = (np.column_stack([np.ones(len(x)), splines.transform(x)]) for x in (seen, inputs[-1]))
    return train, today

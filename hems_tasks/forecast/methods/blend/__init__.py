"""The default: a blend of kernel regression, ridge regression and trees, calibrated on its own held-out errors."""

from hems_tasks.forecast.methods.blend import load, price, pv
from hems_tasks.forecast.methods.blend.calibrate import calibrate
from hems_tasks.forecast.past import Past
from hems_tasks.forecast.prediction import Prediction

_FITS = {"price": price.fit, "load": load.fit, "pv": pv.fit}


def predict(past: Past) -> Prediction:
    """The models run on hours. Finer steps add little that a day-ahead model can use, and cost much."""
    past.require(8)
    return calibrate(past, _FITS[past.series](past.hourly()))

"""The default: a blend of kernel regression, ridge regression and trees, calibrated on its own held-out errors.

With weather data, the load and PV kernels are fitted a second time, on recent weeks. On the 25-home benchmark of
docs/concepts/forecasting.md, that gains about 1.5% from April to August 2024, and nothing later.

The blend is no more elaborate because these gained too little, in one-off studies on the tuning days:

- Boosted trees: net load MAE 1% lower, for seven times the trees' CPU time.
- Blend weights from recent scores: net load MAE 0.6% higher.
- Correcting by the recent median error: net load MAE 0.3% lower.
- Wind speed, more weather lags, or twice the kernel's terms: net load MAE within 0.1%.
- Price fits that favour recent weeks: MAE 0.6 to 6% higher, on Dutch and German prices.
- Scaling the next step's uncertainty by the latest errors: pinball loss 0.2% lower.
- A fourth price model, fitted across all hours: no gain.
"""

from hems_tasks.forecast.methods.blend import load, price, pv
from hems_tasks.forecast.methods.blend.calibrate import calibrate
from hems_tasks.forecast.past import Past
from hems_tasks.forecast.prediction import Prediction

_FITS = {"price": price.fit, "load": load.fit, "pv": pv.fit}


def predict(past: Past) -> Prediction:
    """The models run on hours. Finer steps add little that a day-ahead model can use, and cost much."""
    past.require(8)
    return calibrate(past, _FITS[past.series](past.hourly()))

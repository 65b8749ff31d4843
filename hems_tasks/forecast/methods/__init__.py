"""One forecaster a module, each with `predict(past: Past) -> Prediction` and a line in settings.METHODS.

Add `"NAME": ("load",)` to METHODS for a module NAME.py such as this one. `past.values` is [day, step], and its last row
is the empty delivery day. To start from quantiles, return `from_quantiles`, which adds ARMA paths.

    from hems_tasks.forecast.past import Past
    from hems_tasks.forecast.prediction import Prediction, from_paths

    def predict(past: Past) -> Prediction:
        past.require(7)  # with fewer whole days, the naive forecaster runs
        return from_paths(past.values[past.complete][-7:], past.ordinals[past.complete][-7:])
"""

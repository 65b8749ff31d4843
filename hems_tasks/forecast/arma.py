"""ARMA models of forecast errors, which tie one step's error to the next."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.linalg import toeplitz
from statsmodels.tsa.arima.estimators.hannan_rissanen import hannan_rissanen
from statsmodels.tsa.arima_process import ArmaProcess

from hems_tasks.layout import Array

_FEWEST_ERRORS = 100


@dataclass(frozen=True)
class Arma:
    ar: tuple[float, ...]
    ma: tuple[float, ...] = ()

    @classmethod
    def fit(cls, errors: Array, ar_order: int = 2, ma_order: int = 1) -> "Arma":
        """From errors in time order, of about equal variance. Falls back to AR(1) if they are few or the fit is
        not stationary."""
        errors = errors[np.isfinite(errors)]
        if len(errors) < 3 or errors.std() < 1e-9:
            return cls((0.0,))
        errors = errors - errors.mean()
        if len(errors) >= _FEWEST_ERRORS:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # rank warnings on degenerate errors, which the check below catches
                found = hannan_rissanen(errors, ar_order, ma_order, demean=False, unbiased=False)[0]
            if np.isfinite(found.params).all() and found.is_stationary and found.is_invertible:
                return cls(tuple(found.ar_params), tuple(found.ma_params))
        return cls((float(np.clip(errors[1:] @ errors[:-1] / (errors @ errors), -0.99, 0.99)),))

    @classmethod
    def fit_days(cls, errors: Array) -> "Arma":
        """From errors [day, step], whose size may differ by step."""
        scale = errors.std(axis=0)
        # Steps without error, such as PV's nights, say nothing about how errors persist.
        live = scale > 0.05 * scale.max()
        return cls.fit((errors[:, live] / scale[live]).ravel())

    def correlation(self, steps: int) -> Array:
        """[step, step]."""
        return toeplitz(ArmaProcess.from_coeffs(self.ar, self.ma).acf(max(steps, 4))[:steps])

    def simulate(self, count: int, steps: int, rng: np.random.Generator) -> Array:
        """[count, step], each step standard normal."""
        factor = np.linalg.cholesky(self.correlation(steps) + 1e-9 * np.eye(steps))
        return rng.standard_normal((count, steps)) @ factor.T

"""What the sun would give under a clear sky."""

import numpy as np
import pandas as pd

from hems_tasks.forecast.past import Past, fill, shift
from hems_tasks.layout import Array


def clear_sky(past: Past) -> Array:
    """[day, step], 1 at its highest: pvlib's clear-sky irradiance, or without a location the best of recent days."""
    latitude, longitude = past.history.latitude, past.history.longitude
    if latitude is None or longitude is None:
        best = pd.DataFrame(past.values).rolling(14, min_periods=1).max().to_numpy()
        sky = fill(shift(best, 2) if past.complete.sum() > 2 else best).clip(min=0)
    else:
        from pvlib import clearsky, solarposition  # a second to import, which only this branch needs

        position = solarposition.ephemeris(past.times + past.day.step / 2, latitude, longitude)
        sky = clearsky.haurwitz(position["apparent_zenith"]).to_numpy().reshape(past.values.shape)
    return sky / max(np.max(sky), 1e-9)

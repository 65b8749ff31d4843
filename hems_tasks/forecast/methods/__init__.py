"""One forecaster a module, each with `predict(past: Past) -> Prediction` and a line in settings.METHODS."""

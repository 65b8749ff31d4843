"""Probabilistic forecasts of the price and of the fleet's load and PV, for one delivery day."""

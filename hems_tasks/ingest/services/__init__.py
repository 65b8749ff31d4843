"""Prices from ENTSO-E and weather from Open-Meteo."""

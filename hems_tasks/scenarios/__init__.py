"""Joint whole-day scenarios of price, load and PV, and their reduction to a few."""

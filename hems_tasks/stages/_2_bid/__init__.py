"""The morning before delivery: forecasts, scenarios, the solve, and publishing the bid."""

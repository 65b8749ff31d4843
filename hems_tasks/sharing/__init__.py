"""An internal day-ahead market, in which homes that plan for themselves share energy."""

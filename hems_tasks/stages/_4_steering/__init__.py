"""The delivery day: re-solves and set-points, live or replayed."""

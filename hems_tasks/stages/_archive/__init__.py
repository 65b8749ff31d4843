"""Publishes, exports and verifies what runs have archived."""

"""Bids, clearing and settlement."""

"""Compares policies over past days, through the pipeline's own stages."""

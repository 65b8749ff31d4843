"""Partitioned parquet: inputs with their revisions, and runs with their versions."""

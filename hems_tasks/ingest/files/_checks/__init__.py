"""Holds a reading against the file's own numbers, and against what is physical."""

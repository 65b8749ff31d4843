"""Loads the sources into the store, and reads them back for the other stages."""

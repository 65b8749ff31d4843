"""Steers each home's stores on that home's own load, prices and limits. The fleet acts on them through one price."""

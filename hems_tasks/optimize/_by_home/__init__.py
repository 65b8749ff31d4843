"""Optimises each home's stores on its own load, prices and limits. The fleet coordinates them by a shadow price."""

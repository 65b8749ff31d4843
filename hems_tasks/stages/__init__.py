"""Runs the daily cycle. `_table` lists its stages, `_runner` runs them, and the numbered folders hold their work."""

import sys

from hems_tasks.stages._moved import Finder

sys.meta_path.append(Finder())

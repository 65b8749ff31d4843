"""A community's config: its schema, and how it is read."""

from hems_tasks.config.load import load_config
from hems_tasks.config.schema import Config

__all__ = ["Config", "load_config"]

"""The pipeline behind the `hems` command and DAGs.

Names and modules that begin with an underscore may change. docs/architecture.md lists what stays stable.
"""

__all__: list[str] = []

"""The pipeline behind the `hems` command and DAGs.

Every module here is private and may change. What stays stable is listed in docs/architecture.md:
commands, config keys, DAG ids, routes, and the files that hems writes.
"""

__all__: list[str] = []

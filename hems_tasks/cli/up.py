"""`hems up`."""

from pathlib import Path
from typing import Annotated

import typer

from hems_tasks.cli.options import Overrides, StoreDir
from hems_tasks.errors import HemsError

_DEMO = Path(".hems/demo")


def up(
    configs: Annotated[
        list[Path] | None, typer.Argument(metavar="[CONFIG]...", help="One YAML file for each community.")
    ] = None,
    port: Annotated[int, typer.Option(min=1, max=65535, metavar="N", help="The port on 127.0.0.1.")] = 8080,
    store: StoreDir = None,
    overrides: Overrides = None,
) -> None:
    """Start Airflow on this machine, on a synthetic demo community if no CONFIG is given.

    A community with gateway.mqtt also gets its gateway.
    """
    from hems_tasks.config import load_config
    from hems_tasks.launcher.server import Server
    from hems_tasks.store.root import create

    overrides = overrides or []
    preparation = None
    if not configs:
        from hems_tasks.demo.community import CONFIG_NAME, write

        store = (store or _DEMO).absolute()
        demo = store / "demo-community" / CONFIG_NAME
        configs = [demo if demo.exists() else write(demo.parent, real_time=True)]
        preparation = ["hems_tasks.launcher.demo_days", str(configs[0]), str(store), *overrides]
    loaded = [load_config(path, store, overrides) for path in configs]
    names = [config.name for config in loaded]
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise HemsError(f"two communities are named {twice!r}; give each config a `name` of its own")
    for config in loaded:
        create(config.store)
    options = [*(["--store", str(store.absolute())] if store else []), *(f"--set={one}" for one in overrides)]
    gateways = []
    for path, config in zip(configs, loaded, strict=True):
        if config.gateway.mqtt:
            from hems_tasks._gateway.broker import new_client

            new_client(config.gateway.mqtt, "", reconnects=False)  # a missing password shows before anything starts
            gateways.append([str(path.absolute()), *options])
    Server(loaded[0].store.absolute() / "airflow", port, configs, store, overrides).run(preparation, gateways)

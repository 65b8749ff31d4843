"""hems gateway, release, credentials and simulate"""

import logging
import signal
import tempfile
from functools import partial
from pathlib import Path
from typing import Annotated, Protocol

import typer

from hems_tasks.cli.options import ConfigFile, Overrides, StoreDir


class _Service(Protocol):
    def run(self) -> None: ...

    def stop(self) -> None: ...


def gateway(
    config_file: ConfigFile,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Store readings, but send no set-points.")] = False,
    store: StoreDir = None,
    overrides: Overrides = None,
) -> None:
    """Send set-points to devices and store their readings, over MQTT, until stopped."""
    from hems_tasks._gateway.service import Gateway
    from hems_tasks.config import load_config

    overrides = [*(overrides or ()), *(["gateway.dry_run=true"] if dry_run else [])]
    _run_until_stopped(Gateway(config_file, partial(load_config, config_file, store, overrides)))


def release(
    config_file: ConfigFile,
    undo: Annotated[bool, typer.Option("--undo", help="Steer the devices again.")] = False,
    store: StoreDir = None,
    overrides: Overrides = None,
) -> None:
    """Have the gateway return all devices to their own behaviour, until --undo."""
    from hems_tasks._gateway import status
    from hems_tasks.cli.terminal import warn
    from hems_tasks.config import load_config

    config = load_config(config_file, store, overrides or ())
    status.set_released(config, not undo)
    print(f"{config.name}: the gateway {'steers the devices again' if undo else 'releases all devices'}")
    if status.Status.read(config) is None:
        warn([f"no gateway has run on the store {config.store}; give the same --store as the gateway uses"])


def credentials(
    config_files: Annotated[
        list[Path], typer.Argument(metavar="CONFIG...", help="The config of every community on the broker.")
    ],
    out: Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder for the broker's files.")],
    renew: Annotated[list[str] | None, typer.Option(metavar="HOME", help="Give this home a new password.")] = None,
    store: StoreDir = None,
    overrides: Overrides = None,
) -> None:
    """Make a login for each home, and the rules and config for a mosquitto broker."""
    from hems_tasks._gateway.logins import write_folder
    from hems_tasks.config import load_config

    count = write_folder([load_config(path, store, overrides or ()) for path in config_files], out, renew or ())
    print(f"{out / 'homes.json'} has the logins of {count} homes. Start or reload mosquitto in {out}.")


def simulate(
    config_file: ConfigFile,
    devices: Annotated[
        list[str] | None, typer.Option("--device", metavar="ID", help="Simulate only this device.")
    ] = None,
    meters: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Take the homes' load from this file, and send it as meter readings."),
    ] = None,
    store: StoreDir = None,
    overrides: Overrides = None,
) -> None:
    """Simulate the community's devices over MQTT, to rehearse with the gateway, until stopped."""
    from hems_tasks._gateway.rehearsal import Rehearsal
    from hems_tasks.config import load_config
    from hems_tasks.ingest.files.read import read_file
    from hems_tasks.ingest.files.settings import FileSource
    from hems_tasks.store.inputs import Inputs

    config, loads = load_config(config_file, store, overrides or ()), None
    with tempfile.TemporaryDirectory() as folder:
        if meters is not None:
            loads = Inputs(Path(folder), config.name, config.timezone)
            reading = read_file("meters", meters, FileSource(path=meters), config.timezone, config.step_minutes)
            loads.write("meters", reading.chunks, str(meters))
        _run_until_stopped(Rehearsal(config, devices or (), loads))


def _run_until_stopped(service: _Service) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    logging.getLogger("hems").addHandler(handler)
    logging.getLogger("hems").setLevel(logging.INFO)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: service.stop())
    service.run()

"""Times replayed days, from plan to settlement, with this tree and with release 0.2.0 in one run.

python benchmarks/beside_release.py CONFIG FIRST LAST

The release is taken from git, and gets the config without the settings that it does not know. A process that runs
one day is timed too, and taken off, so the time leaves out starting Python and loading the files.
"""

import argparse
import datetime as dt
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import yaml

ROOT = Path(__file__).absolute().parents[1]
RELEASE = "2c6be9e"
NEWER = {"market": "follow_imbalance_price", "tariff": "gain_share", "control": "follow_meter"}


def as_released(config: Path, folder: Path) -> Path:
    settings = yaml.safe_load(config.read_text())
    for section, key in NEWER.items():
        settings.get(section, {}).pop(key, None)
    for source in settings["sources"].values():
        source.pop("delay_minutes", None)
        source["path"] = str(config.parent / source["path"])
    settings["devices"] = {kind: str(config.parent / path) for kind, path in settings["devices"].items()}
    (folder / "released.yaml").write_text(yaml.safe_dump(settings))
    return folder / "released.yaml"


def cpu_s(tree: Path, config: Path, store: Path, first: dt.date, last: dt.date) -> float:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    command = [sys.executable, "-c", "from hems_tasks.cli import main; main()", "run", config, "--store", store]
    environment = os.environ | {"PYTHONPATH": str(tree), "OMP_NUM_THREADS": "1"}
    subprocess.run(
        [*command, f"--day={first}", f"--to={last}"], cwd=tree, env=environment, stdout=sys.stderr, check=True
    )
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=lambda text: Path(text).absolute())
    parser.add_argument("days", nargs=2, type=dt.date.fromisoformat)
    given = parser.parse_args()
    first, last = given.days
    second = first + dt.timedelta(days=1)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        for name, tree, config in (("0.2.0", folder, as_released(given.config, folder)), ("now", ROOT, given.config)):
            store = folder / f"store-{name}"
            cpu_s(tree, config, store, first, first)  # fills the store, and compiles
            one_s, all_s = (cpu_s(tree, config, store, second, until) for until in (second, last))
            each_s = (all_s - one_s) / (last - second).days
            print(f"{name}: {each_s:.2f} CPU seconds a day; a process for one day takes {one_s:.1f}", flush=True)


if __name__ == "__main__":
    main()

"""hems share"""

import json

from hems_tasks.cli.options import AsJson, ConfigFile, FirstDay, Overrides, StoreDir
from hems_tasks.cli.terminal import progress, warn

_NOT_RESULTS = ("summary", "alerts", "files", "finished_at", "seconds")


def share(
    config_file: ConfigFile, day: FirstDay, as_json: AsJson = False, store: StoreDir = None, overrides: Overrides = None
) -> None:
    """Run one day's internal market, in which homes share energy, as a what-if."""
    from hems_tasks.config import load_config
    from hems_tasks.stages._1_inputs.ingest import ingest
    from hems_tasks.stages._3_after_bid.share import share_day

    config = load_config(config_file, store, overrides or ())
    with progress() as bar:
        warn(ingest(config, config.day(day), config.day(day), bar.describe).alerts)
        run, outcome = share_day(config, day, bar.describe)
    warn(outcome.alerts)
    homes = run.table("share", "homes")
    if as_json:
        facts = {name: value for name, value in run.manifest("share").items() if name not in _NOT_RESULTS}
        about = {"day": str(day), "synthetic": config.synthetic}
        print(json.dumps({**about, **facts, "homes": homes.to_dict("records")}, indent=1))
        return
    print(homes[["home_id", "alone_eur", "shared_eur"]].to_string(index=False, float_format="{:.2f}".format))
    print(outcome.summary, f"prices and quantities: {run.folder('share')}", sep="\n")
    if config.synthetic:
        print("note: the data is synthetic")

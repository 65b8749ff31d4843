"""Writes the demo community's config and device tables."""

from pathlib import Path
from string import Template

from hems_tasks.demo import devices
from hems_tasks.errors import HemsError
from hems_tasks.store.files import write_text

CONFIG_NAME = "community.yaml"
_LARGE_FLEET = 1000


def write(folder: Path, homes: int = 25, step_minutes: int = 15, seed: int = 1, real_time: bool = False) -> Path:
    """Returns the config's path. If any of the files is there already, it raises and writes nothing.

    With `real_time`, the fleet follows synthetic imbalance prices.
    """
    tables = devices.tables(homes, seed)
    texts = {folder / f"{kind}.csv": table.to_csv(index=False, lineterminator="\n") for kind, table in tables.items()}
    texts[folder / CONFIG_NAME] = Template(
        Path(__file__).with_name("community.template").read_text("utf-8")
    ).substitute(
        homes=homes,
        seed=seed,
        step_minutes=step_minutes,
        history_days=180 if homes < _LARGE_FLEET else 60,
        follows=str(real_time).lower(),
        imbalance=f"  imbalance_prices: {{synthetic: {{seed: {seed}}}, delay_minutes: 15}}\n" if real_time else "",
        limit_kw=4 * homes + 10,
        devices="\n".join(f"  {kind}: {kind}.csv" for kind in tables),
    )
    if taken := [path.name for path in texts if path.exists() or path.is_symlink()]:
        raise HemsError(f"{folder} already holds {', '.join(taken)}; nothing was written. Choose another folder")
    for path, text in texts.items():
        write_text(path, text)
    return folder / CONFIG_NAME

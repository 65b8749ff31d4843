"""What every section of the config is built from."""

import difflib
import ipaddress
import zoneinfo
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationInfo


class Section(BaseModel):
    """A frozen group of settings. Unknown keys are errors, and each field's docstring is its reference entry."""

    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True, allow_inf_nan=False)


def _beside_config(path: Path, info: ValidationInfo) -> Path:
    folder = (info.context or {}).get("folder", Path.cwd())
    return Path(folder, path.expanduser()).absolute()


ConfigPath = Annotated[Path, AfterValidator(_beside_config)]
"""A path that is relative to the config file."""


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def _known_zone(name: str) -> str:
    try:
        zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        close = difflib.get_close_matches(name, zoneinfo.available_timezones(), 1, cutoff=0.5)
        raise ValueError(f"{name!r} is not a time zone; write one such as {(close or ['Europe/Paris'])[0]}") from None
    return name


TimeZone = Annotated[str, AfterValidator(_known_zone)]

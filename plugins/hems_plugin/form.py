"""The trigger form, and the settings that its fields change."""

import json
from collections.abc import Mapping
from typing import Any, get_args

from airflow.sdk import Param

from hems_plugin.communities import communities
from hems_tasks.config import Config
from hems_tasks.errors import HemsError
from hems_tasks.optimize.settings import Method

_METHODS = {"type": ["null", "string"], "enum": [None, *get_args(Method)], "values_display": {"null": "As configured"}}
# Field: title, config key, JSON schema. The help text and the bounds come from the config's own.
_SETTINGS: dict[str, tuple[str, str, dict[str, Any]]] = {
    "method": ("Method", "planning.method", _METHODS),
    "gamma": ("Robustness to net load (Gamma)", "planning.gamma", {}),
    "gamma_hot_water": ("Robustness to hot water use (Gamma)", "planning.gamma_hot_water", {}),
    "scenarios": ("Scenarios", "scenarios.keep", {"type": ["null", "integer"]}),
    "max_import_kw": ("Import limit (kW)", "grid.max_import_kw", {}),
    "max_export_kw": ("Export limit (kW)", "grid.max_export_kw", {}),
    "max_ramp_kw_per_h": ("Ramp limit (kW per hour)", "grid.max_ramp_kw_per_h", {}),
}


def community_field() -> dict[str, Param]:
    names = [None, *(community.name for community in communities())]
    field = Param(None, title="Community", type=["null", "string"], enum=names, values_display={"null": "All"})
    return {"community": field}


def day_fields(default: str) -> dict[str, Param]:
    day = Param(None, f"Empty: {default}.", title="Delivery day", type=["null", "string"], format="date")
    return {"delivery_day": day, **community_field()}


def day_ahead_fields() -> dict[str, Param]:
    what_if = "Keep the result beside the day's record. Without this, a run before the gate becomes the binding bid."
    settings = {field: _setting_field(*details) for field, details in _SETTINGS.items()}
    return {
        **day_fields("tomorrow. A backfill ignores this field"),
        "what_if": Param(False, what_if, title="What-if", type="boolean"),
        **settings,
    }


def overrides(params: Mapping[str, Any]) -> tuple[str, ...]:
    """The filled fields, in the form that `--set` takes."""
    filled = {key: params.get(field) for field, (_, key, _) in _SETTINGS.items()}
    return tuple(f"{key}={json.dumps(value)}" for key, value in filled.items() if value is not None)


def refuse_unknown(conf: Mapping[str, Any], fields: Mapping[str, Any]) -> None:
    """Airflow accepts any key, and a misspelt `what_if` would place a real bid."""
    if unknown := sorted(key for key in conf.keys() - fields.keys() if not key.startswith("airflow/")):
        raise HemsError(f"unknown field {', '.join(unknown)}; the fields are {', '.join(fields)}")


def _setting_field(title: str, key: str, schema: dict[str, Any]) -> Param:
    section, name = key.split(".")
    model: Any = Config.model_fields[section].annotation
    setting = model.model_fields[name]
    bounds = {
        word: getattr(rule, bound)
        for rule in setting.metadata
        for bound, word in (("ge", "minimum"), ("le", "maximum"))
        if hasattr(rule, bound)
    }
    text = f"{' '.join(setting.description.split())} Empty: the config's `{key}`."
    return Param(
        None,
        title=title,
        section=section.title(),
        description_md=text,
        **{"type": ["null", "number"], **bounds, **schema},
    )

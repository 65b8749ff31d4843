"""The trigger form, and the settings that its fields change."""

import datetime as dt
import json
from collections.abc import Mapping
from typing import Any, get_args

from airflow.sdk import Param
from pydantic import ValidationError

from hems_plugin.communities import communities, configs
from hems_tasks.config import Config
from hems_tasks.config.load import with_overrides
from hems_tasks.errors import HemsError
from hems_tasks.market.request_settings import GridRequest
from hems_tasks.market.tariff_settings import STANDARD_RATES
from hems_tasks.optimize.settings import Method

_METHODS = {"type": ["null", "string"], "enum": [None, *get_args(Method)], "values_display": {"null": "As configured"}}
# Field: title, config key, JSON schema.
_SETTINGS: dict[str, tuple[str, str, dict[str, Any]]] = {
    "method": ("Method", "planning.method", _METHODS),
    "gamma": ("Robustness to net load (Gamma)", "planning.gamma", {}),
    "gamma_hot_water": ("Robustness to hot water use (Gamma)", "planning.gamma_hot_water", {}),
    "scenarios": ("Scenarios", "scenarios.keep", {"type": ["null", "integer"]}),
    "max_import_kw": ("Import limit (kW)", "grid.max_import_kw", {}),
    "max_export_kw": ("Export limit (kW)", "grid.max_export_kw", {}),
    "max_ramp_kw_per_h": ("Ramp limit (kW per hour)", "grid.max_ramp_kw_per_h", {}),
}
_WHEN = {"type": ["null", "string"], "description": "A local time on the day, such as 17:00, or 2025-06-01T17:00."}
_REQUEST: dict[str, tuple[str, dict[str, Any]]] = {
    "start": ("From", _WHEN),
    "end": ("Until", _WHEN),
    "max_import_kw": ("Draw at most (kW)", {}),
    "max_export_kw": ("Feed in at most (kW)", {}),
    "power_kw": ("Hold at (kW)", {"description": "The power that it must draw, negative for feeding in."}),
    "tolerance_kw": ("Give or take (kW)", {}),
    "max_ramp_kw_per_h": ("Ramp at most (kW per hour)", {}),
    "payment_eur": ("Payment (EUR)", {}),
    "cancel": ("Cancel earlier requests", {"type": ["null", "boolean"]}),
}
_WHAT_IF = (
    "Ticked: the run starts from the settings of the day's record, and is kept beside it. "
    "Not ticked: the run replaces the day's record. Before the gate it becomes the binding bid. For a past day it "
    "replaces the settlement and the bills, unless the day is closed or had a binding bid. "
    'A backfill ignores all these fields unless "Override parameters on existing runs" is ticked.'
)


def community_field() -> dict[str, Param]:
    names = [None, *(community.name for community in communities())]
    field = Param(None, title="Community", type=["null", "string"], enum=names, values_display={"null": "All"})
    return {"community": field}


def day_fields(default: str) -> dict[str, Param]:
    day = Param(None, f"Empty: {default}.", title="Delivery day", type=["null", "string"], format="date")
    return {"delivery_day": day, **community_field()}


def day_ahead_fields() -> dict[str, Param]:
    settings = {field: _setting_field(*details) for field, details in _SETTINGS.items()}
    return {
        **day_fields("tomorrow. A backfill ignores this field"),
        "what_if": Param(False, _WHAT_IF, title="What-if", type="boolean"),
        **settings,
        **request_fields(),
    }


def request_fields() -> dict[str, Param]:
    return {
        f"request_{name}": _field(GridRequest, name, title, "Request from the grid operator", schema)
        for name, (title, schema) in _REQUEST.items()
    }


def tariff_fields() -> dict[str, Param]:
    own = [name for config in configs() for name in config.tariff.alternatives]
    names: dict[str, Any] = {"type": ["null", "array"], "items": {"type": "string"}}
    day: dict[str, Any] = {"type": ["null", "string"], "format": "date"}
    return {
        **community_field(),
        "first_day": Param(None, "Empty: the first of the last day's month.", title="From", **day),
        "last_day": Param(None, "Included. Empty: yesterday.", title="To", **day),
        "tariffs": Param(
            None,
            "To compare with the one in force. Empty: the config's alternatives, or else the four standard ones.",
            title="Tariffs",
            examples=list(dict.fromkeys([*own, *STANDARD_RATES])),
            **names,
        ),
        "new_tariffs": Param(
            None,
            "More alternatives, as in the config. For example, fixed: {buy: 0.12, sell: 0.04}",
            title="New tariffs",
            type=["null", "string", "object"],
        ),
        "homes": Param(None, "One home_id a line, each priced alone. Empty: the whole fleet.", title="Homes", **names),
        "every_home": Param(False, "Price every home alone.", title="Every home", type="boolean"),
    }


def overrides(params: Mapping[str, Any], config: Config, date: dt.date) -> tuple[str, ...]:
    """The filled fields, in the form that `--set` takes."""
    filled = {key: params.get(field) for field, (_, key, _) in _SETTINGS.items()}
    if request := _request(params, date):
        filled["grid.requests"] = [each.model_dump(mode="json") for each in (*config.grid.requests, request)]
    return tuple(f"{key}={json.dumps(value)}" for key, value in filled.items() if value is not None)


def new_tariffs(params: Mapping[str, Any], config: Config) -> dict[str, Any]:
    """The alternatives typed into the form, each with only the settings that were given."""
    given = params.get("new_tariffs") or ""
    text = given.strip() if isinstance(given, str) else json.dumps(given, ensure_ascii=False)
    typed = with_overrides(config, ["tariff.alternatives=" + (text if text.startswith("{") else f"{{{text}}}")])
    return {name: each.model_dump(mode="json", exclude_unset=True) for name, each in typed.tariff.alternatives.items()}


def has_request(params: Mapping[str, Any]) -> bool:
    return bool(_request_values(params))


def refuse_unknown(conf: Mapping[str, Any], fields: Mapping[str, Any]) -> None:
    """Airflow accepts any key, and a misspelt `what_if` would place a real bid."""
    if unknown := sorted(key for key in conf.keys() - fields.keys() if not key.startswith("airflow/")):
        raise HemsError(f"unknown field {', '.join(unknown)}; the fields are {', '.join(fields)}")


def _request_values(params: Mapping[str, Any]) -> dict[str, Any]:
    values = {name: params.get(f"request_{name}") for name in _REQUEST}
    # A limit of 0 kW is a request, although it equals False.
    return {name: value for name, value in values.items() if value not in (None, "") and value is not False}


def _request(params: Mapping[str, Any], date: dt.date) -> GridRequest | None:
    if not has_request(params):
        return None
    try:
        request = GridRequest.model_validate(_request_values(params))
    except ValidationError as error:
        problems = (" ".join([*map(str, problem["loc"][:1]), problem["msg"]]) for problem in error.errors())
        raise HemsError(f"the grid operator's request: {'; '.join(problems)}") from None
    if isinstance(request.start, dt.time) and isinstance(request.end, dt.time):
        # In a config a time of day means every day. In a form it means the day of the run.
        last = date + dt.timedelta(days=request.end <= request.start)
        dated = {"start": dt.datetime.combine(date, request.start), "end": dt.datetime.combine(last, request.end)}
        return request.model_copy(update=dated)
    return request


def _setting_field(title: str, key: str, schema: dict[str, Any]) -> Param:
    section, name = key.split(".")
    return _field(
        Config.model_fields[section].annotation, name, title, section.title(), schema, f" Empty: the config's {key}."
    )


def _field(model: Any, name: str, title: str, section: str, schema: dict[str, Any], note: str = "") -> Param:
    """An optional number unless `schema` says otherwise, with the help text and bounds of the setting itself."""
    setting = model.model_fields[name]
    bounds = {
        word: getattr(rule, bound)
        for rule in setting.metadata
        for bound, word in (("ge", "minimum"), ("le", "maximum"))
        if hasattr(rule, bound)
    }
    # Plain text, as Airflow sets Markdown help in a size and colour that are hard to read.
    text = " ".join(setting.description.split()).replace("`", "") + note
    return Param(
        None, title=title, section=section, **{"type": ["null", "number"], "description": text, **bounds, **schema}
    )

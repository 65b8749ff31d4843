"""A day's position as an ENTSO-E schedule document: one series for what is bought, and one for what is sold."""

from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np
import pandas as pd

from hems_tasks.clock import Day
from hems_tasks.layout import Array
from hems_tasks.market._exchange_settings import ScheduleDocument

_NAMESPACE = "urn:iec62325.351:tc57wg16:451-2:scheduledocument:5:2"
_MINUTES = 15
_EIC = {"codingScheme": "A01"}
_BALANCE_SCHEDULE = _DAY_AHEAD = _IN_DETAIL = "A01"
_BALANCE_RESPONSIBLE = "A08"
_INTERNAL_TRADE, _ACTIVE_POWER, _BY_PARTY = "A02", "8716867000016", "A03"


def schedule_document(
    settings: ScheduleDocument, day: Day, position_kwh: Array, revision: int, created: pd.Timestamp
) -> str:
    """It has a point for every quarter-hour, whatever the day's steps are."""
    root = Element("Schedule_MarketDocument", xmlns=_NAMESPACE)
    _add(root, "mRID", f"{settings.sender}-{day.date:%Y%m%d}")
    _add(root, "revisionNumber", revision)
    _add(root, "type", _BALANCE_SCHEDULE)
    _add(root, "process.processType", _DAY_AHEAD)
    _add(root, "process.classificationType", _IN_DETAIL)
    _add(root, "sender_MarketParticipant.mRID", settings.sender, _EIC)
    _add(root, "sender_MarketParticipant.marketRole.type", _BALANCE_RESPONSIBLE)
    _add(root, "receiver_MarketParticipant.mRID", settings.receiver, _EIC)
    _add(root, "receiver_MarketParticipant.marketRole.type", settings.receiver_role)
    _add(root, "createdDateTime", f"{created:%Y-%m-%dT%H:%M:%SZ}")
    _add_interval(root, "schedule_Time_Period.timeInterval", day)
    _add(root, "domain.mRID", settings.area, _EIC)
    position_mw = np.repeat(position_kwh / day.step_hours / 1000, day.step_minutes).reshape(-1, _MINUTES).mean(axis=1)
    sides = {"buy": (settings.sender, settings.counterparty, 1), "sell": (settings.counterparty, settings.sender, -1)}
    for name, (buyer, seller, sign) in sides.items():
        series = SubElement(root, "TimeSeries")
        _add(series, "mRID", name)
        _add(series, "version", revision)
        _add(series, "businessType", _INTERNAL_TRADE)
        _add(series, "product", _ACTIVE_POWER)
        _add(series, "objectAggregation", _BY_PARTY)
        _add(series, "in_Domain.mRID", settings.area, _EIC)
        _add(series, "out_Domain.mRID", settings.area, _EIC)
        _add(series, "in_MarketParticipant.mRID", buyer, _EIC)
        _add(series, "out_MarketParticipant.mRID", seller, _EIC)
        _add(series, "measurement_Unit.name", "MAW")
        period = SubElement(series, "Period")
        _add_interval(period, "timeInterval", day)
        _add(period, "resolution", f"PT{_MINUTES}M")
        for position, mw in enumerate(np.maximum(sign * position_mw, 0) + 0.0, 1):
            point = SubElement(period, "Point")
            _add(point, "position", position)
            _add(point, "quantity", f"{mw:.{settings.decimals}f}")
    indent(root)
    return '<?xml version="1.0" encoding="UTF-8"?>\n' + tostring(root, "unicode") + "\n"


def _add(parent: Element, name: str, text: object, attributes: dict[str, str] | None = None) -> None:
    SubElement(parent, name, attributes or {}).text = str(text)


def _add_interval(parent: Element, name: str, day: Day) -> None:
    interval = SubElement(parent, name)
    _add(interval, "start", f"{day.start:%Y-%m-%dT%H:%MZ}")
    _add(interval, "end", f"{day.end:%Y-%m-%dT%H:%MZ}")

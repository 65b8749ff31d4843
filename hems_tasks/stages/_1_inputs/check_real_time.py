"""Warns of market rules and settings that stand in the way of steering on the imbalance price."""

from collections.abc import Iterator

from hems_tasks.config import Config

_ALLOWED = ("BE", "NL")
_FORBIDDEN = ("DE", "LU")
_PERIOD_MINUTES = 15


def warnings(config: Config) -> Iterator[str]:
    setting, zone = "market.follow_imbalance_price", (config.market.zone or "").upper()
    if not config.market.follow_imbalance_price:
        if config.real_time.model_fields_set:
            yield f"real_time: these settings do nothing without {setting}"
        return
    if zone[:2] in _FORBIDDEN:
        yield f"{setting}: balancing-group contracts in {zone} forbid deliberate imbalance; switch it off"
    elif zone not in _ALLOWED:
        where = f"in {zone}" if zone else "in your zone"
        yield f"{setting}: deliberate imbalance may be forbidden {where}; ask your balance-responsible party"
    if config.tariff.gain_share is None:
        yield f"{setting}: homes bear the extra fees and wear, and get none of the gain without tariff.gain_share"
    if config.step_minutes > _PERIOD_MINUTES:
        yield f"{setting}: imbalance prices change every {_PERIOD_MINUTES} minutes, so longer steps earn less"
    source = config.sources.imbalance_prices
    assert source is not None
    if config.sources.imbalance_signal:
        return
    if source.delay_minutes > config.real_time.stale_after_minutes:
        yield (
            f"{setting}: the imbalance prices' delay_minutes exceeds real_time.stale_after_minutes, so no step will be "
            "steered on them"
        )
    elif source.entsoe:
        yield f"{setting}: ENTSO-E's imbalance prices can be hours late; add sources.imbalance_signal"
    elif not source.delay_minutes:
        yield (
            f"{setting}: without delay_minutes, replays know each imbalance price as soon as its interval ends, "
            "which may overstate the gain; set sources.imbalance_prices.delay_minutes"
        )

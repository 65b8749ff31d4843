import datetime as dt

import numpy as np
import pandas as pd
import pytest
from pydantic import ValidationError

from hems_tasks.clock import Day
from hems_tasks.market.bills import Usage, bill, cents, passed_on_eur, summed
from hems_tasks.market.tariff_settings import Rate, Tariff
from hems_tasks.market.tariffs import Retail, rate_eur_kwh, standard_rates

MONDAY = dt.date(2024, 6, 10)


def prices(rate, date=MONDAY, day_ahead=100.0, step_minutes=60):
    day = Day(date, "Europe/Amsterdam", step_minutes)
    return rate_eur_kwh(Rate.model_validate(rate), day, np.full(len(day), 1.0) * day_ahead)


def test_a_bare_number_is_a_flat_price_and_a_factor_makes_it_dynamic():
    assert prices("0.3") == pytest.approx([0.3] * 24)
    assert prices({"eur_kwh": 0.02, "day_ahead_factor": 1.1}, day_ahead=-200) == pytest.approx([-0.2] * 24)


def test_time_of_use_follows_the_local_clock_and_calendar():
    rate = {"eur_kwh": 0.2, "periods": [{"start": "7:00", "end": "23:00", "days": ["mon"], "months": 6, "eur_kwh": 1}]}
    assert prices(rate) == pytest.approx([0.2] * 7 + [1] * 16 + [0.2])
    assert prices(rate, dt.date(2024, 6, 11)) == pytest.approx([0.2] * 24)
    assert prices(rate, dt.date(2024, 7, 1)) == pytest.approx([0.2] * 24)


@pytest.mark.parametrize(("date", "night_hours"), [(dt.date(2024, 3, 31), 5), (dt.date(2024, 10, 27), 7)])
def test_a_night_rate_runs_past_midnight_and_through_a_clock_change(date, night_hours):
    found = prices({"eur_kwh": 1, "periods": [{"start": "22:00", "end": "06:00", "eur_kwh": 0}]}, date)
    assert found.tolist() == [0] * night_hours + [1] * 16 + [0] * 2


def test_a_step_that_a_period_half_covers_has_the_mean_price():
    assert prices({"periods": [{"start": "07:30", "end": "24:00", "eur_kwh": 1}]})[6:9].tolist() == [0, 0.5, 1]


def test_critical_peaks_are_called_by_date_or_by_each_scenarios_price_and_the_last_period_counts():
    periods = [
        {"start": "17:00", "end": "19:00", "dates": "2024-06-10", "eur_kwh": 2},
        {"above_eur_mwh": 300, "eur_kwh": 3},
    ]
    day_ahead = np.full((2, 24), 100.0)
    day_ahead[1, 18:20] = 301
    assert prices({"periods": periods}, day_ahead=day_ahead)[:, 16:21].tolist() == [[0, 2, 2, 0, 0], [0, 2, 3, 3, 0]]


@pytest.mark.parametrize("period", [{"start": "25:00"}, {"start": "7"}, {"days": ["monday"]}, {"months": [13]}])
def test_a_period_that_is_no_time_is_refused(period):
    with pytest.raises(ValidationError):
        Rate(periods=[{"eur_kwh": 1, **period}])


def test_the_standard_rates_have_the_papers_ratios():
    rates = standard_rates(np.linspace(0.1, 0.3, 24))
    assert prices(rates["flat"]) == pytest.approx([0.2] * 24)
    assert prices(rates["time_of_use"]) == pytest.approx([0.1] * 6 + [0.2] * 10 + [0.3] * 8)
    assert prices(rates["critical_peak"]) == pytest.approx([0.2] * 20 + [0.6] * 4)


def billed(meter_kw, peak_before_kw=0.0, **tariff):
    meter_kw = np.array(meter_kw, float)
    homes, steps = meter_kw.shape
    usage = Usage(pd.Index([f"h{i}" for i in range(homes)]), meter_kw, 0.5, np.full(homes, peak_before_kw))
    retail = Retail.of(Tariff(**tariff), Day(MONDAY, "UTC", 30), np.full(steps, 100.0))
    return bill(usage, retail), passed_on_eur(usage, retail)


def test_a_bill_worked_on_paper():
    tariff = {"buy": 0.3, "sell": 0.1, "import_fee_eur_kwh": 0.05, "import_tax_eur_kwh": 0.1, "vat_pct": 20}
    bills, passed_on = billed([[4, -2, 6], [-4, -4, 0]], 5.0, peak_eur_kw_month=3, **tariff)
    lines = ["energy_eur", "fee_eur", "tax_eur", "peak_eur", "vat_eur", "feed_in_eur", "total_eur"]
    assert bills[lines].to_numpy().tolist() == [[1.5, 0.25, 0.5, 3, 1.05, -0.1, 6.2], [0, 0, 0, 0, 0, -0.4, -0.4]]
    assert bills["peak_kw"].tolist() == [6, 5]
    # 0.15 of levies and 20% of 0.45 on each kWh; the neighbour's export saves none of it.
    assert passed_on == pytest.approx([2 * 0.24, 0, 3 * 0.24 + 3.6])


def test_a_months_peak_charges_add_up_to_its_price_times_the_peak_above_the_free_part():
    days, peak_kw = [], 0.0
    for day, kw in enumerate([1.0, 2.6013, 2.6026, 2.6039, 2.0, 2.6052, 2.6065]):
        days.append(billed([[kw]], peak_kw, peak_eur_kw_month=3, peak_free_kw=2.5)[0].assign(day=day))
        peak_kw = days[-1]["peak_kw"][0]
    month = summed(pd.concat(days), ["home_id"]).iloc[0]
    assert (month["days"], month["peak_kw"], month["peak_eur"]) == (7, 2.6065, 0.32)


def test_half_cents_round_away_from_zero():
    assert cents(np.array([1.005, -1.005, 0.125, 0.0049, -0.0049])).tolist() == [101, -101, 13, 0, 0]

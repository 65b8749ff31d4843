"""The references were proved by another implementation of each model."""

import json

import numpy as np
import pandas as pd
import pytest

from hems_tasks.cases.inputs import SHIPPED
from hems_tasks.cases.run import CASES, solve_case
from tests.community import hems
from tests.shared import SHARED, needs_shared


def references():
    for name, case in CASES.items():
        for row in pd.read_csv(SHIPPED / name / "reference.csv").to_dict("records"):
            settings = {key: row[key] for key in case.variant.model_fields}
            profits = {part: row[f"{part}_{case.currency.lower()}"] for part in ("total", "day_ahead", "real_time")}
            yield pytest.param(name, settings, profits, id=row["variant"])


@pytest.mark.slow
@pytest.mark.parametrize(("name", "settings", "profits"), list(references()))
def test_the_command_finds_each_reference_optimum(name, settings, profits):
    code, out, err = hems("case", name, *(f"--set={key}={value}" for key, value in settings.items()), "--json")
    assert code == 0, err
    known = {part: profit for part, profit in profits.items() if not np.isnan(profit)}
    assert {part: json.loads(out)[part] for part in known} == pytest.approx(known, abs=0.0002)


@needs_shared
def test_the_shipped_inputs_are_the_published_ones():
    files = sorted((SHARED / "cases").glob("*/*.csv"))
    assert files
    assert all((SHIPPED / file.parent.name / file.name).read_bytes() == file.read_bytes() for file in files)


def test_curves_never_sell_less_at_a_higher_price_and_free_trades_do():
    def steepest_fall_kwh(method):
        return min(np.diff(kwh).min() for _, kwh in solve_case("offering", {"method": method}).solution.curves())

    assert steepest_fall_kwh("curves") > -1e-6
    assert steepest_fall_kwh("no_curves") < -0.1

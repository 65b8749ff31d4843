import numpy as np
import pytest

from hems_tasks.optimize.real_time import real_time_curve_kw
from hems_tasks.report.database import Scope
from hems_tasks.stages._archive.pickup import pickup_folder
from tests.community import DAY, write_community
from tests.problems import EXACT, batteries, problem


def test_a_battery_trades_once_the_price_covers_making_up_for_it_later():
    # Making up costs 0.10 + 0.03 after a sale and earns 0.10 - 0.03 after a purchase. The trade itself pays no spread.
    store = batteries(initial_kwh=1.0)
    stated = problem([0.2, 0.1], 3.0, store, position_kw=np.array([3.0, 3.0]), horizon={"end_of_day": "initial"})
    curve_kw = real_time_curve_kw(stated, EXACT, np.array([-0.1, 0.069, 0.071, 0.129, 0.131, 0.5]))
    assert curve_kw == pytest.approx([1, 1, 0, 0, -1, -1])


@pytest.mark.slow
def test_switched_on_every_step_gets_a_monotone_curve_and_the_same_set_points(tmp_path):
    community = write_community(tmp_path)
    plain, run = community.run(what_if=True), community.run(DAY, "control.real_time_curves=true")
    curves = Scope(run.archive.store).query("FROM real_time_curves")
    quantity_kwh = curves.sort_values(["time", "price_eur_mwh"])["quantity_kwh"].to_numpy().reshape(24, -1)
    assert (np.diff(quantity_kwh) <= 0).all()
    assert (quantity_kwh[:, 0] - quantity_kwh[:, -1] > 1).all()
    assert len((pickup_folder(run.archive, DAY) / "real_time_curves.csv").read_text().splitlines()) == 1 + len(curves)
    assert not run.manifest("resolve")["alerts"]
    assert run.table("resolve", "setpoints").equals(plain.table("resolve", "setpoints"))
    assert "real_time_curves" not in plain.tables("resolve")

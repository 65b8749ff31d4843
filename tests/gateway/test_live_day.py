"""A live day through mosquitto, the gateway and simulated devices, on a simulated clock."""

import json
import time

import numpy as np
import pandas as pd
import pytest

from hems_tasks.report.overview import overview_page
from hems_tasks.stages._4_steering.intraday import intraday
from hems_tasks.stages._5_settlement.settle import settle_due
from tests.community import DAY, write_community
from tests.gateway.rig import HOUR, START, status, stored, until
from tests.stages.test_real_time import MINUTE, NOON, with_minute_prices

pytestmark = pytest.mark.mqtt
HOURS = pd.date_range(START, periods=24, freq="h")
DEVICES = ["b1", "b2", "t3"]


class LiveDay:
    def __init__(self, rig, **settings):
        self.rig, gateway = rig, rig.settings | {"rehearsal": True}
        self.community = write_community(rig.folder / "three", gateway=gateway, offers={"when": "never"}, **settings)
        # The day's own readings come through the meters' topics.
        self.truth = rig.folder / "truth.parquet"
        self.community.read("meters").to_parquet(self.truth)
        self.community.change("meters", lambda table: table[table["time"] < START])
        self.run = self.community.plan()[0]
        rig.at(START)
        rig.broker()
        self.watcher = rig.listen(topics=["hems/+/+/+/setpoint"])
        self.start_gateway()

    def start_gateway(self):
        self.rig.start("gateway", "gateway", self.community.path)

    def start_devices(self, name, *devices):
        self.rig.start(
            name, "simulate", self.community.path, "--meters", self.truth, *(f"--device={d}" for d in devices)
        )
        until(lambda: "connected" in self.rig.log(name))

    def steer(self, t):
        """Re-solves, and waits until the broker has the result."""
        self.rig.at(HOURS[t])
        alerts = intraday(self.community.config(), HOURS[t]).alerts
        decided = self.run.table("resolve", "setpoints").query("time == @HOURS[@t]").set_index("device_id")

        def has_arrived():
            told = {topic.split("/")[3]: own for topic, own in self.watcher.setpoints().items()}
            return len(told) == len(decided) and all(
                pd.Timestamp(told[name]["time"]) == HOURS[t]
                and all(
                    told[name].get(side, told[name]["power_kw"]) == pytest.approx(row[side], abs=1e-5)
                    for side in row.index.intersection(["power_kw", "min_kw", "max_kw"])
                )
                for name, row in decided.iterrows()
            )

        until(has_arrived)
        time.sleep(0.05)  # the simulated devices are subscribers of their own
        return "\n".join(alerts)

    def end_step(self, t):
        self.rig.at(HOURS[t] + HOUR)

    def wait_for_readings(self, t, devices=DEVICES):
        until(
            lambda: (
                self.heard(t) >= set(devices)
                and stored(self.community, "meters", "load_kw", HOURS).iloc[t].count() == 3
            )
        )

    def heard(self, t):
        return set(stored(self.community, "telemetry", "power_kw", HOURS).iloc[t].dropna().index)

    def step(self, t, devices=DEVICES):
        alerts = self.steer(t)
        self.end_step(t)
        self.wait_for_readings(t, devices)
        return alerts


@pytest.mark.parametrize("follow_meter", [False, True])
def test_a_live_day_settles_from_telemetry_to_the_cost_of_its_replay(rig, follow_meter):
    live = LiveDay(rig, control={"follow_meter": follow_meter}, tariff={"import_fee_eur_kwh": 0.1 * follow_meter})
    live.start_devices("devices")
    alerts = [live.step(t) for t in range(24)]
    assert alerts[2:] == [""] * 22  # at first, no device has ever been heard
    rig.at(START + 30 * HOUR)
    settle_due(live.community.config(), DAY)
    settled, replayed = live.run.manifest("settle"), live.community.run(what_if=True).manifest("settle")
    assert (settled["simulated"], settled["provisional"], replayed["simulated"]) == (False, False, True)
    assert settled["cost_eur"] == pytest.approx(replayed["cost_eur"], abs=0.005)
    assert abs(settled["cost_eur"] - settled["alone_cost_eur"]) > 0.2
    assert rig.stop("gateway") == 0


def test_the_day_goes_on_when_the_broker_the_gateway_and_a_device_are_killed_in_turn(rig):
    live = LiveDay(rig)
    live.start_devices("devices", "b1", "t3")
    live.start_devices("b2", "b2")
    live.step(0)

    live.steer(1)
    time.sleep(2)  # mosquitto has saved its sessions
    rig.kill("broker")
    live.end_step(1)
    until(lambda: any("waiting for the broker" in trouble for trouble in status(live.community).troubles))
    heard_before = len(live.watcher.heard)
    rig.broker()
    live.wait_for_readings(1)
    live.step(2)
    sent_after = [json.loads(text) for _, text in live.watcher.heard[heard_before:]]
    assert all(pd.Timestamp(own["sent_at"]) < pd.Timestamp(own["valid_until"]) for own in sent_after)

    live.steer(3)
    rig.kill("gateway")
    live.end_step(3)
    until(lambda: all(f"{HOURS[3]:%H:%M}:00Z" in rig.log(name) for name in ("devices", "b2")))
    live.end_step(4)  # no set-point comes, so the batteries go back to self-consumption
    until(lambda: all(f"{HOURS[4]:%H:%M}:00Z" in rig.log(name) for name in ("devices", "b2")))
    assert live.heard(3) == set()
    live.start_gateway()
    live.wait_for_readings(3)
    live.wait_for_readings(4)
    net_kw = np.subtract(
        *(stored(live.community, "meters", name, HOURS)["h1"].iloc[4] for name in ("load_kw", "pv_kw"))
    )
    left_kwh = 0.95 * (stored(live.community, "telemetry", "stored_kwh", HOURS)["b1"].iloc[3] - 1)
    assert left_kwh > 0.05
    assert stored(live.community, "telemetry", "power_kw", HOURS)["b1"].iloc[4] == pytest.approx(-min(net_kw, left_kwh))

    live.step(5)
    rig.kill("b2")
    alerts = [live.step(t, ["b1", "t3"]) for t in (6, 7, 8, 9)]
    assert ["send no telemetry, and are simulated: b2" in text for text in alerts] == [False, False, False, True]
    assert live.watcher.setpoints()["hems/three/h2/b2/setpoint"]["power_kw"] == 0
    until(
        lambda: (
            pd.Timestamp(status(live.community).at) == HOURS[10]
            and status(live.community).devices["b1"][3] == HOURS[10].timestamp()
        )
    )
    (tiles, table) = next(s.blocks for s in overview_page(live.community.config(), {}).sections if s.title == "Devices")
    assert [tile.value for tile in tiles.tiles] == ["2 of 3", "2 of 3"]
    assert [(row[0], row[2].text) for row in table.rows] == [
        ("b2", "Offline"),
        ("b1", "Following"),
        ("t3", "Following"),
    ]


def test_the_gateway_clears_the_steps_curve_at_a_fresher_price_by_itself(rig):
    community = with_minute_prices(rig.folder / "three", [-1500.0] * 5 + [1500.0] * 10)
    rig.at(NOON - 26 * HOUR)
    run = community.plan()[0]
    rig.at(NOON)
    intraday(community.config(), NOON)
    rig.broker()
    watcher, told_kw = rig.listen(), []
    rig.start("gateway", "gateway", community.path, "--set", f"gateway.mqtt.port={rig.port}")
    for minutes in (5, 10):
        rig.at(NOON + minutes * MINUTE)
        until(lambda: len(run.table("resolve", "clearings")) == 1 + minutes // 5)  # noqa: B023
        now_kw = run.table("resolve", "setpoints_now").set_index("device_id")["power_kw"]["b1"]
        until(lambda: watcher.setpoints().get("hems/three/h1/b1/setpoint", {}).get("power_kw") == round(now_kw, 6))  # noqa: B023
        told_kw.append(now_kw)
    assert told_kw[0] > told_kw[1] + 3
    assert len(run.table("resolve", "solves")) == 1

import csv
import json
from unittest import mock

import pandas as pd
import pytest

from hems_tasks.errors import HemsError
from hems_tasks.stages._2_bid.publish import publish
from hems_tasks.stages._4_steering.intraday import intraday
from hems_tasks.stages._archive import pickup
from tests.community import BATTERIES, DAY

RULES = ("planning.method=rules", "control.method=rules", "offers.when=never")


def folder(community):
    return community.folder / "hems-store" / "published" / "community=three" / "day=2024-06-10"


def read(community, name):
    return json.loads((folder(community) / f"{name}.json").read_text())


def rows(community, name):
    with (folder(community) / f"{name}.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_both_forms_hold_the_bid_that_is_archived_and_cleared(community, at):
    at("2024-06-09T08:30Z")
    run, alerts = community.plan(DAY, "market.price_tick_eur_mwh=0.5", "market.lot_kw=0.1")
    assert alerts == ""
    bids, found = run.table("solve", "bids"), read(community, "bids")
    expected = [(row.time.isoformat()[:19] + "Z", row.price_eur_mwh, row.quantity_kwh) for row in bids.itertuples()]
    assert [tuple(row.values()) for row in found["rows"]] == expected
    assert [
        (r["time"], float(r["price_eur_mwh"]), float(r["quantity_kwh"])) for r in rows(community, "bids")
    ] == expected
    assert [found[name] for name in ("format", "version", "kind", "day", "step_minutes")] == [
        1,
        1,
        "live",
        str(DAY),
        60,
    ]
    schedule, b2 = read(community, "schedule"), run.table("solve", "schedule").query("device_id == 'b2'")
    assert schedule["devices"][1]["device_id"] == "b2" and len(schedule["time"]) == 24
    assert schedule["devices"][1]["power_kw"] == pytest.approx(b2["power_kw"].tolist(), abs=1e-6)
    assert len(read(community, "offers")["rows"]) == len(rows(community, "offers")) > 48


@pytest.mark.slow
def test_only_the_record_is_there_to_be_picked_up(community, at):
    at("2024-06-09T08:30Z")
    community.plan(DAY, *RULES, what_if=True)
    assert not folder(community).exists()
    community.plan(DAY, "planning.method=rules")
    assert read(community, "offers")["version"] == 2
    at("2024-06-09T09:00Z")
    community.plan(DAY, *RULES)
    at("2024-06-09T11:00Z")
    community.plan(DAY, *RULES, "offers.when=always")
    assert {row["version"] for row in rows(community, "bids")} == {"3"}
    assert sorted(path.name for path in folder(community).glob("[!.]*")) == [
        "bids.csv",
        "bids.json",
        "schedule.csv",
        "schedule.json",
    ]


def test_a_crash_between_archive_and_files_leaves_whole_files_and_the_retry_mends_them(community, at):
    def torn(path, *_):
        path.write_text('{"format": 1, "ro')
        raise OSError(28, "No space left on device")

    at("2024-06-09T08:30Z")
    community.plan(DAY, *RULES)
    at("2024-06-09T09:00Z")
    with mock.patch.dict(pickup._WRITERS, json=torn), pytest.raises(HemsError, match="No space left"):
        community.plan(DAY, *RULES)
    assert (community.archive.record(DAY).key.version, read(community, "bids")["version"]) == (2, 1)
    assert publish(community.archive.record(DAY).key).alerts == ()
    assert [read(community, name)["version"] for name in ("bids", "schedule")] == [2, 2]
    assert not list(folder(community).glob(".*.tmp"))


def test_live_set_points_run_from_the_present_step_and_a_lost_bid_file_comes_back_with_an_alert(community, at):
    at("2024-06-09T08:30Z")
    community.plan(DAY, *RULES)
    for time in ("2024-06-10T10:00Z", "2024-06-10T11:00Z"):
        (folder(community) / "bids.csv").unlink()
        at(time)
        assert "after the gate" in intraday(community.config(), pd.Timestamp(time)).alerts[0]
    found = read(community, "setpoints")
    assert found["time"] == ["2024-06-10T11:00:00Z", "2024-06-10T12:00:00Z"]
    assert found["decided_at"] == ["2024-06-10T11:00:00Z"] * 2
    assert len(rows(community, "setpoints")) == 2 * 3


def test_ids_stay_text_in_a_spreadsheet_and_exact_in_json(community):
    ids = ['=HYPERLINK("x","y")', "'-ü,1"]
    quoted = ['"' + name.replace('"', '""') + '"' for name in ids]
    (community.folder / "batteries.csv").write_text(BATTERIES.replace("b1", quoted[0]).replace("b2", quoted[1]))
    run = community.run(DAY, *RULES)
    stored = run.table("begin", "batteries")["device_id"].tolist()
    assert stored[0] == ids[0]
    assert [device["device_id"] for device in read(community, "setpoints")["devices"]] == [*stored, "t3"]
    assert [row["device_id"] for row in rows(community, "setpoints")[:3]] == [*(f"'{name}" for name in stored), "t3"]


@pytest.mark.slow
def test_a_community_without_devices_still_publishes(community):
    community.run(DAY, "devices={}", "offers.when=always")
    assert read(community, "setpoints")["devices"] == rows(community, "schedule") == []
    assert {row["power_kw"] for row in read(community, "offers")["rows"]} == {0}

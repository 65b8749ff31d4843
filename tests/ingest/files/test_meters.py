"""Made-up exports in the shapes that utilities and loggers use."""

import pandas as pd
import pytest

from hems_tasks.errors import HemsError
from hems_tasks.ingest.files.read import matching_files, read_file
from hems_tasks.ingest.files.settings import FileSource


def quarters(header, *rows):
    times = pd.date_range("2024-01-13", periods=len(rows), freq="15min", tz="UTC")
    return "\n".join([f"Start;{header}", *(f"{time};{row}" for time, row in zip(times, rows, strict=True))])


@pytest.mark.parametrize(
    "header",
    [
        "Import (kWh);Export (kWh)",
        "Levering kWh;Teruglevering kWh",
        "Afname [kWh];Injectie [kWh]",
        "NETZBEZUG (KWH);NETZEINSPEISUNG (KWH)",
        "Soutirage (kWh);Injection (kWh)",
        "Consumo_kWh;energiaVertida_kWh",
        "Energia prelevata (kWh);Energia immessa (kWh)",
        "Förbrukning kWh;Inmatning kWh",
        "Kulutus (kWh);Myynti (kWh)",
        "Energia pobrana [kWh];Energia oddana [kWh]",
        "A+ (kWh);A- (kWh)",
        "1-1:1.29.0 kWh;1-1:2.29.0 kWh",
        "Consommation (kWh);Production (kWh)",
        "Electricity kWh;Electricity returned kWh",
    ],
)
def test_import_and_export_are_known_in_many_languages(read, header):
    found = read(quarters(header, "0,5;0", "0;0,25"))
    assert (found["import_kw"], found["export_kw"]) == ([2, 0], [0, 1])


@pytest.mark.parametrize(("unit", "value"), [("W", 2000), ("kW", 2), ("Wh", 500), ("kWh", 0.5), ("MWh", 0.0005)])
def test_every_unit_becomes_mean_kilowatts(read, unit, value):
    for content in (
        quarters(f"Import ({unit})", value, value),
        quarters("Import;Unit", f"{value};{unit}", f"{value};{unit}"),
        f"Unit: {unit}\n" + quarters("Import", value, value),
    ):
        assert read(content)["import_kw"] == [2, 2]


def test_a_missing_unit_is_not_guessed(read):
    with pytest.raises(HemsError, match=r"home\.csv: 'Verbruik' has no unit .*`unit"):
        read(quarters("Verbruik", 500, 250))
    assert read(quarters("Verbruik", 500, 250), unit="Wh")["import_kw"] == [2, 1]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Import T1 kWh;Import T2 kWh;L1 max W;Gas m3", "0.25;0.5;900;7"),
        ("Import kWh;Import day kWh;Import night kWh", "0.75;0.25;0.5"),
        ("Import kWh;Import kW;Import cost (EUR);Reactive import kvarh", "0.75;3;9;9"),
        ("Import L1 W;Import L2 W;Import L3 W", "1000;500;1500"),
        ("Consumo medido na IC (kW);Consumo registado (kW)", "9;3"),
    ],
)
def test_registers_add_up_and_nothing_counts_twice(read, header, row):
    assert read(quarters(header, row, row))["import_kw"] == [3, 3]


def test_columns_that_could_each_be_the_import_need_the_setting(read):
    content = quarters("House usage kW;Garage usage kW", "1;2", "3;4")
    with pytest.raises(HemsError, match=r"could each be import_kw.*`columns"):
        read(content)
    assert read(content, columns={"load_kw": ["House usage kW", "garage usage kw"]})["load_kw"] == [3, 7]
    with pytest.raises(HemsError, match="no column or register 'Shed'"):
        read(content, columns={"load_kw": "Shed"})


def test_an_unknown_language_is_read_with_settings(read):
    content = "Ω1;Ω2;Ω3\nx;13/01/2024 00:15;250\nx;13/01/2024 00:30;500"
    columns = {"time": "Ω2", "home_id": "Ω1", "export_kw": "Ω3"}
    found = read(content, columns=columns, unit="Wh", label="end", timezone="UTC")
    assert (found.times[0], found["home_id"], found["export_kw"]) == ("2024-01-13 00:00", ["x", "x"], [1, 2])


def test_a_column_of_energy_that_is_left_out_is_reported(read):
    assert "'Zzyzx kWh'" in read(quarters("Import kWh;Zzyzx kWh", "1;2", "1;2")).warnings


def test_a_row_per_register_becomes_a_column_each(read):
    found = read(
        "Van;Register;Volume;Eenheid;Validatiestatus\n"
        "2024-01-13T06:45Z;Afname Nacht;0,5;kWh;Geen verbruik\n2024-01-13T06:45Z;Injectie Nacht;0;kWh;Gelezen\n"
        "2024-01-13T07:00Z;Afname Dag;250;Wh;Gelezen\n2024-01-13T07:00Z;Injectie Dag;0,75;kWh;Gelezen\n"
        "2024-01-13T07:00Z;Reactief;9;kVArh;Gelezen\n"
    )
    assert (found["import_kw"], found["export_kw"], found.duplicates) == ([2, 1], [0, 3], 0)


def test_the_title_can_give_unit_direction_and_home(read):
    found = read("Identifiant PRM;Grandeur;Unite\n00123;Production;W\n" + quarters("Valeur", 500, 250))
    assert (found["home_id"][0], found["export_kw"]) == ("00123", [0.5, 0.25])


@pytest.mark.parametrize(
    ("header", "rows", "expected"),
    [
        ("Net power W", ["500", "-250"], {"import_kw": [0.5, 0], "export_kw": [0, 0.25]}),
        ("Import kW;Export kW", ["1;0", "0;-2"], {"import_kw": [1, 0], "export_kw": [0, 2]}),
        ("Consumed kW;Produced kW", ["1;3", "2;4"], {"load_kw": [1, 2], "pv_kw": [3, 4]}),
        ("Consumed kW;Produced kW;Imported kW;Exported kW", ["1;3;0;2"], {"load_kw": [1], "pv_kw": [3]}),
        ("Solar kW;Import kW;Export kW", ["3;0;2"], {"import_kw": [0], "export_kw": [2]}),
    ],
)
def test_a_home_has_load_and_pv_or_import_and_export(read, header, rows, expected):
    found = read(quarters(header, *rows))
    assert {name: found[name] for name in found.table if name.endswith("_kw")} == expected


def test_a_column_per_home_becomes_rows(read):
    found = read(quarters("h01 load kW;h01 pv kW;h02 load kW", "1;2;3", "4;5;6"))
    assert (found["home_id"], found["load_kw"]) == (["h01", "h01", "h02", "h02"], [1, 4, 3, 6])
    assert read(quarters("1001;1002", "1;2", "3;4"), unit="kW")["home_id"] == ["1001", "1001", "1002", "1002"]
    named = read(quarters("Smit;Jansen", "1;2", "3;4"), unit="kW", columns={"load_kw": "*"})
    assert (named["home_id"][::2], named["load_kw"]) == (["Jansen", "Smit"], [2, 4, 1, 3])


@pytest.mark.parametrize("slot", ["{start:02}:00-{end:02}:00", "{start:02}:00", "{end:02}:00", "H{end}"])
def test_a_row_per_day_becomes_rows(read, slot):
    header = ";".join(slot.format(start=hour, end=hour + 1) for hour in range(24))
    values = [hour * 5 % 7 for hour in range(48)]
    days = [";".join(map(str, [f"{13 + day}/01/2024", *values[24 * day : 24 * day + 24]])) for day in (0, 1)]
    found = read("\n".join([f"Day;{header}", *days]), unit="kWh", timezone="UTC")
    assert found["time"] == list(pd.date_range("2024-01-13", periods=48, freq="h", tz="UTC"))
    assert found["import_kw"] == values


def test_counters_become_power_between_their_readings(read):
    found = read(quarters("Import kWh;Export kWh", "8000.5;12.5", "8001;12.5", "8001.25;12.5"))
    assert (found.times[0], found["import_kw"], found["export_kw"]) == ("2024-01-13 00:00", [2, 1], [0, 0])


def test_a_counters_reset_is_a_reported_gap(read):
    found = read(quarters("Import kWh", 8000, 8001, 8002, 0.25, 0.5, 1))
    assert (found["import_kw"], found.times[2]) == ([4, 4, 1, 2], "2024-01-13 00:45")
    assert "reset at 2024-01-13T00:45" in found.warnings


@pytest.mark.parametrize("hole", [("", ""), (0, 0), (8001.5, 99999), (8001.5, 17)])
def test_energy_is_kept_over_a_counters_missing_or_wild_readings(read, hole):
    found = read(quarters("Import kWh", 7998, 7999, 8000, 8001, *hole, 8004, 8005, 8006, 8007)).table
    assert (found["import_kw"] * found["minutes"] / 60).sum() == pytest.approx(9)
    assert found["import_kw"].max() <= 6


def test_values_that_could_be_a_daily_counter_need_the_setting(read):
    content = quarters("Import kWh", *[step % 12 / 4 for step in range(48)])
    with pytest.raises(HemsError, match="`counter"):
        read(content)
    assert set(read(content, counter=True)["import_kw"]) == {1}
    assert read(content, counter=False)["import_kw"][:3] == [0, 1, 2]


def test_a_repeated_row_is_counted_and_the_later_value_wins(read):
    found = read(quarters("Import kW", 1, 2, 3) + "\n2024-01-13T00:15Z;9")
    assert (found["import_kw"], found.duplicates) == ([1, 9, 3], 1)
    assert "lines 3 and 5" in found.warnings


def test_homes_that_are_not_told_apart_are_refused(read):
    rows = [f"2024-01-13T0{hour}:00Z,{name},{kw}" for hour in range(4) for name, kw in (("Smit", 1), ("Vos", 2))]
    with pytest.raises(HemsError, match=r"differ in 'Who'.*home_id"):
        read("\n".join(["time,Who,load_kw", *rows]))


@pytest.mark.parametrize(
    ("pattern", "files", "homes"),
    [
        (
            "",
            ["anna/jan.csv", "anna/2024/feb.csv", "ben/jan.CSV", "ben/.DS_Store", "README.txt"],
            ["anna"] * 2 + ["ben"],
        ),
        ("*/*.csv", ["anna/jan.csv", "ben/jan.csv"], ["anna", "ben"]),
        ("*.csv", ["anna_2024-01.csv", "anna_2024-02.csv", "home_2024.csv"], ["anna", "anna", "home_2024"]),
        ("", ["year=2024/home_id=007/part-0.csv"], ["007"]),
    ],
)
def test_a_home_is_named_by_its_folder_or_file(tmp_path, pattern, files, homes):
    root = tmp_path / "meters [new]"
    for name in files:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(quarters("Import kW", 1, 2))
    source = FileSource(path=root / pattern)
    chunks = [next(read_file("meters", path, source, None).chunks) for path in matching_files(source)]
    assert [chunk["home_id"][0] for chunk in chunks] == homes


def test_a_path_that_matches_nothing_is_an_error(tmp_path):
    with pytest.raises(HemsError, match="no such file"):
        matching_files(FileSource(path=tmp_path / "meters" / "*.csv"))


def test_a_title_that_speaks_of_exporting_does_not_turn_the_direction(read):
    found = read("Data export\nTo;2024-01-14\n" + quarters("Value (K Wh)", 1, 2).replace("Start", "Time"))
    assert (found.times[0], found["import_kw"]) == ("2024-01-13 00:00", [4, 8])
    assert "taken as import" in found.warnings


def test_codes_beside_the_values_are_not_readings(read):
    rows = [f"643001;8716867000030;kWh;{kwh};OK" for kwh in ("0,5", "0,25")]
    found = read(quarters("Mittauspisteen tunnus;Tuotteen tyyppi;Yksikkötyyppi;Määrä;Laatu", *rows))
    assert (found["home_id"][0], found["import_kw"]) == ("643001", [2, 1])


def test_a_date_written_once_holds_for_its_days_rows(read):
    found = read("Date;From;Import kW\n13/01/2024;22:00;1\n;23:00;2\n14/01/2024;00:00;3\n;01:00;4", timezone="UTC")
    assert found.times == ["2024-01-13 22:00", "2024-01-13 23:00", "2024-01-14 00:00", "2024-01-14 01:00"]


def test_counters_that_report_whenever_they_change_keep_their_energy(read):
    events = [(0, "import", 900), (0, "export", 700), (47, "import", 900.1), (200, "export", 700.3)]
    events += [(410, "import", 900.5), (600, "import", 901), (600, "export", 700.5)]
    rows = [
        f"sensor.energy_{name},{kwh},{pd.Timestamp(2024, 1, 13, tz='UTC') + pd.Timedelta(seconds=s)}"
        for s, name, kwh in events
    ]
    found = read("\n".join(["entity_id,state,last_changed", *rows]), unit="kWh")
    assert found["minutes"] == [5, 5]
    assert (sum(found["import_kw"]) / 12, sum(found["export_kw"]) / 12) == pytest.approx((1, 0.5))


def test_one_large_value_does_not_make_a_counter(read):
    assert read(quarters("Import kWh", 1000, 2))["import_kw"] == [4000, 8]


def test_a_home_that_is_named_after_a_months_folder_is_reported(tmp_path):
    (path := tmp_path / "2024-01" / "anna.csv").parent.mkdir()
    path.write_text(quarters("Import kW", 1, 2))
    assert (
        "home_id is '2024-01', from its folder" in read_file("meters", path, FileSource(path=tmp_path), None).warnings
    )

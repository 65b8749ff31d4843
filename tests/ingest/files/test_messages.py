"""MSCONS and Green Button."""

import numpy as np
import pytest

from hems_tasks.errors import HemsError
from tests.ingest.files.made_up import DAILY, DAYS, ENDS, HOURS, KWH, OTHER, SUN, counter, has


def dtm(qualifier, time):
    return f"DTM+{qualifier}:{time.tz_convert('Etc/GMT-1'):%Y%m%d%H%M}?+01:303"


def profile(code, values, unit="", statuses=("220",) * 48):
    segments = ["LIN+1", f"PIA+5+{code.replace(':', '?:')}:SRW"]
    for status, value, start, end in zip(statuses, values, HOURS, ENDS, strict=True):
        segments += [f"QTY+{status}:{value:.3f}{unit}".replace(".", ","), dtm(163, start), dtm(164, end)]
    return segments


def mscons(*messages):
    segments = ["UNB+UNOC:3+1:500+2:500+250116:0600+9++TL"]
    for body in messages:
        head = ["UNH+1+MSCONS:D:04B:UN:2.4c", "BGM+7+1+9", "DTM+137:202501160600?+00:303", "CTA+IC+:O?'Neill?+Söhne"]
        segments += [*head, *body, f"UNT+{len(head) + len(body) + 1}+1"]
    return "UNA:+,? '" + "'".join([*segments, "UNZ+1+9"]) + "'"


HOME = ["LOC+172+DE001", dtm(163, HOURS[0]), dtm(164, ENDS[-1])]
MESSAGE = mscons(
    [*HOME, *profile("1-1:1.29.0", KWH), *profile("1-1:5.29.0", OTHER), *profile("1-1:2.29.0", SUN, ":KWH")]
)


@pytest.mark.parametrize(
    "content",
    [
        MESSAGE.encode("latin-1"),
        MESSAGE.removeprefix("UNA:+,? '"),
        MESSAGE.replace("'D", "'\r\nD"),
        "\n".join(MESSAGE[at : at + 80] for at in range(0, len(MESSAGE), 80)),
        MESSAGE.replace("'", "~").replace("?", "!").replace(",", "."),
        MESSAGE.replace("?:", ":"),
    ],
    ids=["latin-1", "no UNA", "lines", "wrapped", "other separators", "colon not released"],
)
def test_mscons_gives_import_and_export_however_it_is_written(read, content):
    found = read(content)
    assert has(found) and has(found, "export_kw", SUN)
    assert (found["home_id"][0], found.warnings) == ("DE001", "")


def test_mscons_may_hold_several_locations_messages_and_interchanges(read):
    first = [*HOME, *profile("1-1:1.29.0", KWH), "LOC+172+DE002", *profile("1-1:1.5.0", OTHER, ":KWT")]
    gas = ["LOC+172+DE009", *profile("7-1:1.29.0", OTHER)]
    found = read(mscons(first, gas) + "\n" + mscons(["LOC+172+::87:DE003", *profile("1-0:1.29.0", SUN / 1000, ":MWH")]))
    assert found["home_id"][::48] == ["DE001", "DE002", "DE003"]
    assert found["import_kw"] == pytest.approx([*KWH, *OTHER, *SUN.round()])


def test_an_unusable_value_in_mscons_is_a_gap_and_an_estimate_is_not(read):
    found = read(mscons([*HOME, *profile("1-1:1.29.0", KWH, statuses=["20", "67", *["220"] * 46])]))
    assert has(found, values=KWH[1:], times=HOURS[1:])
    assert "unusable: 1" in found.warnings


def test_mscons_may_give_a_start_and_a_step_in_place_of_each_values_times(read):
    values = [f"QTY+46:{kwh}" for kwh in KWH]
    assert has(read(mscons([*HOME, "DTM+672:60:806", "LIN+1", "PIA+5+1-1?:1.29.0:SRW", *values])))


def test_counters_and_totals_in_mscons_are_not_added_to_the_profile(read):
    readings = ["LIN+1", "PIA+5+1-1?:1.8.0:SRW"]
    for kwh, time in zip(counter(np.r_[DAILY, 0]), [*DAYS, ENDS[-1]], strict=True):
        readings += [f"QTY+220:{kwh:.3f}", dtm(7, time)]
    total = ["LIN+2", "PIA+5+1-1?:1.9.0:SRW", f"QTY+220:{KWH.sum():.3f}"]
    assert has(read(mscons([*HOME, *readings, *total, *profile("1-1:1.29.0", KWH)])))
    assert has(read(mscons([*HOME, *readings])), values=DAILY / 24, times=DAYS)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (MESSAGE[:-200], "cut short"),
        (MESSAGE[: MESSAGE.index("UNT")], "cut short"),
        (MESSAGE.replace("MSCONS", "UTILMD"), "of type 'UTILMD'"),
        (MESSAGE.replace("202501140500", "202513140500"), "the date '202513140500"),
        (mscons([*HOME, *profile("7-1:1.29.0", KWH)]), "no active electrical energy, only '7-1:1.29.0'"),
    ],
    ids=lambda value: value if len(value) < 50 else "",
)
def test_broken_mscons_is_refused_with_the_cause(read, content, cause):
    with pytest.raises(HemsError, match=cause):
        read(content)


def entry(address, tag, content, *related):
    links = f'<link rel="self" href="{address}"/>' + "".join(f'<link rel="related" href="{to}"/>' for to in related)
    return f"<entry>{links}<content><espi:{tag}>{content}</espi:{tag}></content></entry>"


def point(name, service=0):
    return [entry(f"UsagePoint/{name}", "UsagePoint", f"<ServiceCategory><kind>{service}</kind></ServiceCategory>")]


def series(name, number, values, times=HOURS, seconds=3600, **fields):
    """The reading type comes last, so that only the links tell whose it is."""
    address = f"UsagePoint/{name}/MeterReading/{number}"
    fields = {"accumulationBehaviour": 4, "flowDirection": 1, "powerOfTenMultiplier": 0, "uom": 72} | fields
    block = "".join(
        f"<IntervalReading><cost>7</cost><timePeriod><duration>{seconds}</duration><start>{time.timestamp():.0f}</start>"
        f"</timePeriod><value>{value:.0f}</value></IntervalReading>"
        for time, value in zip(times, values, strict=True)
    )
    return [
        entry(address, "MeterReading", "", f"ReadingType/{name}{number}"),
        entry(f"{address}/IntervalBlock/1", "IntervalBlock", block),
        entry(f"ReadingType/{name}{number}", "ReadingType", "".join(f"<{k}>{v}</{k}>" for k, v in fields.items())),
    ]


def feed(*groups):
    entries = "".join(entry for group in groups for entry in group)
    return f'<feed xmlns="http://www.w3.org/2005/Atom" xmlns:espi="http://naesb.org/espi">{entries}</feed>'


def test_green_button_gives_electricity_by_its_links_and_leaves_out_gas_peaks_and_totals(read):
    found = read(
        feed(
            point("gas", service=1),
            point("e"),
            series("gas", 1, OTHER * 1000),
            series("e", 1, DAILY * 1000, DAYS, 86_400),
            series("e", 2, KWH * 1e6, powerOfTenMultiplier=-3),
            series("e", 3, SUN * 1000, flowDirection=19),
            series("e", 4, [4000, 5000], DAYS, 86_400, uom=38, dataQualifier=8),
            series("e", 5, OTHER * 1000, uom=73),
        )
    )
    assert has(found) and has(found, "export_kw", SUN)


def test_green_button_names_several_homes_and_splits_a_net_flow(read):
    found = read(
        feed(point(1), point(10), series(1, 1, KWH * 1000), series(10, 1, (KWH - SUN) * 1000, flowDirection=4))
    )
    assert found["home_id"][::48] == ["1", "10"]
    assert found["import_kw"] == pytest.approx([*KWH, *np.maximum(KWH - SUN, 0)])
    assert found["export_kw"][48:] == pytest.approx(np.maximum(SUN - KWH, 0))


def test_two_reading_types_for_one_flow_are_not_added_up(advised):
    assert has(advised(feed(point(1), series(1, 1, KWH * 1000), series(1, 2, KWH * 400))))


@pytest.mark.parametrize(
    ("content", "kind", "cause"),
    [
        (feed(point(1, service=1), series(1, 1, KWH, uom=169)), "meters", "without intervals of electrical energy"),
        (feed(series(1, 1, KWH)[:2]), "meters", "linked to no ReadingType"),
        (feed(series(1, 1, KWH)).replace("<value>1<", "<value>one<"), "meters", "'one', is not a number"),
        (feed(series(1, 1, KWH)), "day_ahead_prices", "Green Button file, which hems reads only as meters"),
        ('<!DOCTYPE a [<!ENTITY b "c">]>' + feed(series(1, 1, KWH)), "meters", "entities"),
        ("<Invoice/>", "meters", "XML of <Invoice>"),
    ],
    ids=lambda value: value if len(value) < 60 else "",
)
def test_xml_without_usable_readings_is_refused_with_the_cause(read, content, kind, cause):
    with pytest.raises(HemsError, match=cause):
        read(content, kind)

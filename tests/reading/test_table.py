"""One table, saved in the many ways of spreadsheets."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from xdiffcast.reading.cells import as_numbers, decimal_mark
from xdiffcast.reading.table import TableOptions, read_regions, read_table

TIME = pd.date_range("2001-01-01", periods=36, freq="MS", name="date")
VALUES = np.arange(72.0).reshape(36, 2) * 40.25 - 3
VALUES[4, 1] = np.nan
WIDE = pd.DataFrame(VALUES, TIME, ["São Paulo", "007"])
LONG = WIDE.reset_index().melt("date", var_name="Station", value_name="rain")
SPLIT = WIDE.assign(Year=TIME.year, Month=TIME.month).set_index(["Year", "Month"])


def read(tmp_path, content, **options):
    (path := tmp_path / "rain.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table(path, TableOptions(**options))


SAVED = {
    "plain": WIDE.to_csv(),
    "European": WIDE.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y", lineterminator="\r\n").encode("cp1252"),
    "American": WIDE.to_csv(date_format="%m/%d/%y", float_format="{:,.2f}".format, na_rep="#N/A").encode("utf-8-sig"),
    "commented": "# Rain, by month\n# from the gauges\n" + WIDE.to_csv() + "#2004-01-01,1,2\n",
    "header as a comment": "# Rain, by month, in two places\n# " + WIDE.to_csv(),
    "numbered rows": WIDE.reset_index().rename_axis("#").to_csv(),
    "British": WIDE.to_csv(date_format="%d/%m/%Y", lineterminator="\r"),
    "Unicode text": WIDE.to_csv(sep="\t", date_format="%b-%y").encode("utf-16"),
    "titled": "sep=,\nRain at 2 gauges since 2001-01-01,,\n,,\n"
    + WIDE.to_csv()
    + ",,\nTotal,51234.5,52000\nSource: us,,\n",
    "serial": WIDE.set_axis((TIME - pd.Timestamp("1899-12-30")).days.rename("date")).to_csv(),
    "numbered and reversed": WIDE[::-1].reset_index().to_csv(),
    "compact": WIDE.to_csv(date_format="%Y%m"),
    "year and month": SPLIT.to_csv(),
    "long": LONG.to_csv(index=False),
    "year by months": LONG.assign(year=LONG.date.dt.year, month=LONG.date.dt.strftime("%b"))
    .pivot(index=["Station", "year"], columns="month", values="rain")
    .to_csv(),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_table_reads_alike_however_it_was_saved(form, tmp_path):
    rain = read(tmp_path, SAVED[form]).rain.sel(station=list(WIDE))
    np.testing.assert_array_equal(rain.transpose("time", "station"), VALUES)
    np.testing.assert_array_equal(rain.time, TIME)


def test_columns_are_variables_if_they_are_named_or_have_other_units(tmp_path):
    text = WIDE.set_axis(["flow", "rain"], axis=1).to_csv()
    assert list(read(tmp_path, text, columns=("rain",))) == ["flow", "rain"]
    ds = read(tmp_path, text.replace("flow", "flow [m3/s]").replace("rain", "rain (mm)"))
    assert (ds.flow.units, ds.rain.units) == ("m3/s", "mm")


def test_places_and_times_of_day(tmp_path):
    header, *rows = WIDE.to_csv().splitlines()
    assert read(tmp_path, "\n".join([header, "lat,-23.5,4", "lon,-46.6,9", *rows])).lat.values.tolist() == [-23.5, 4]
    hours = "date,time,v\n1/13/2024,11:00 PM,1\n1/14/2024,12:00 AM,2\n1/14/2024,1:00 AM,3\n"
    assert read(tmp_path, hours).time.dt.strftime("%d %H").values.tolist() == ["13 23", "14 00", "14 01"]


@pytest.mark.parametrize(
    ("text", "message", "cure"),
    [
        ("date,v\n01/02/2024,1\n01/03/2024,2\n01/04/2024,3\n", "--dates dmy", {"dates": "dmy"}),
        ("date;v\n2024-01-01;1,234\n2024-01-02;2,500\n2024-01-03;3,125\n", "--decimal", {"decimal": ","}),
        ("date,v\n2024-01-01,1\n2024-01-02,2\n2024-01-03,3\n2024-01-04,<0.1\n", "Line 5 has '<0.1'", None),
        ("date,v\n2024-02-28,1\n2024-02-29,2\n2024-02-30,3\n", "Line 4 has '2024-02-30'", None),
        ("date,v\n2024-01-01,1\n2024-01-02,2\n2024-01-02,3\n", "Line 4 repeats", None),
        ("date,v\n2024-01-01,1,5\n2024-01-02,2,5\n2024-01-03,3,5\n", "Line 2 has more values", None),
        ("", "no rows", None),
    ],
)
def test_what_is_ambiguous_or_wrong_is_never_guessed(text, message, cure, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)
    assert cure is None or read(tmp_path, text, **cure).v.max() < 4


@given(st.lists(st.integers(-(10**9), 10**9), min_size=1, max_size=5), st.sampled_from([",.", ".,", " ,", "'."]))
def test_numbers_come_back_from_any_locale(cents, marks):
    cells = np.array([f"{c / 100:,.2f}".translate(str.maketrans(",.", marks)) for c in cents], object)
    np.testing.assert_array_equal(as_numbers(cells, cells, decimal_mark(cells)), np.array(cents) / 100)


def test_a_station_may_be_in_two_regions(tmp_path):
    (tmp_path / "r.csv").write_text("station;region\na;coast\nb;coast\nb;north\n", encoding="utf-8")
    assert read_regions(tmp_path / "r.csv", xr.DataArray(["a", "b"], dims="station")).sel(
        region=["coast", "north"]
    ).values.tolist() == [[1, 1], [0, 1]]


@pytest.mark.parametrize("spelling", ["SÃO PAULO", "São Paulo.", "Sa\u0303o Paulo", "\uff33ão Paulo"])
def test_a_station_that_is_spelt_otherwise_keeps_its_values(spelling, tmp_path):
    rows = LONG.assign(lat=1.0, lon=2.0)
    rows.loc[0, "Station"] = spelling
    with pytest.warns(UserWarning, match="is taken to be 'São Paulo'"):
        found = read(tmp_path, rows.to_csv(index=False))
    np.testing.assert_array_equal(found.rain.sel(station=WIDE.columns.values), VALUES)
    assert found.sizes["station"] == 2


def test_stations_that_report_at_the_same_time_stay_apart(tmp_path):
    found = read(tmp_path, LONG.replace("007", "são paulo").to_csv(index=False))
    np.testing.assert_array_equal(found.rain.sel(station=["São Paulo", "são paulo"]), VALUES)


DAYS = pd.date_range("2021-01-01", periods=40)
HOURS = pd.date_range("2021-01-01", periods=40, freq="h")
SERIES = (20 + np.sin(np.arange(40)) * 5).round(1)


def rows_of(header, spelling, times=DAYS):
    return "\n".join([header, *(f"{time:{spelling}}".replace("VALUE", str(v)) for time, v in zip(times, SERIES))])


@pytest.mark.filterwarnings("ignore:.*left out")
@pytest.mark.parametrize(
    ("header", "spelling", "times"),
    [
        ("STN,YYYYMMDD,   v,", "901,%Y%m%d,  VALUE,", DAYS),
        ("STATIONS_ID;MESS_DATUM;v;eor", "44;%Y%m%d%H;VALUE;eor", HOURS),
        (
            "Longitude (x),Latitude (y),Station Name,Date/Time,Year,Month,v,v Flag",
            "-7.5,4.2,LAKE,%F,%Y,%m,VALUE,",
            DAYS,
        ),
        ("v,when", "VALUE,%d %b %Y", DAYS),
        ("YEAR,MO,DY,v", "%Y,%m,%d,VALUE", DAYS),
        ("YEAR,DOY,v", "%Y,%j,VALUE", DAYS),
        ("day,month,year,hour,v", "%d,%m,%Y,%H,VALUE", HOURS),
        ("AAAA,MM,JJ,v", "%Y,%m,%d,VALUE", DAYS),
        ("#YY  MM DD hh mn   v", "%Y %m %d %H %M  VALUE", HOURS),
        ("Date,Hour,v", "%F,%H%M,VALUE", HOURS),
        ("time,v", "%FT00:00+10:00,VALUE", DAYS),
    ],
)
def test_a_date_may_stand_in_any_column_or_in_several(header, spelling, times, tmp_path):
    ds = read(tmp_path, rows_of(header, spelling, times))
    assert list(ds) == ["v"]
    np.testing.assert_array_equal(ds.v.squeeze(), SERIES)
    np.testing.assert_array_equal(ds.time, times)


@pytest.mark.parametrize("name", ["NO", "ID", "MO", "height", "index", "name", "hours", "day", "data", "lat", "min"])
@pytest.mark.parametrize("spelling", ["VALUE", "%S"])
def test_a_column_of_values_is_kept_whatever_its_name(name, spelling, tmp_path):
    text = (
        rows_of(f"date,{name},other", "%F,VALUE,1.5")
        if spelling == "VALUE"
        else pd.DataFrame({name: SERIES.astype(int) - 13, "other": 1.5}, DAYS).to_csv()
    )
    assert read(tmp_path, text).station.values.tolist() == [name, "other"]


def test_days_keep_their_wall_clock_and_hours_are_in_utc(tmp_path):
    assert read(tmp_path, rows_of("t,v", "%FT09:00:00+10:00,VALUE")).time[0] == np.datetime64("2021-01-01T09")
    assert read(tmp_path, rows_of("t,v", "%FT%H:00+10:00,VALUE", HOURS)).time[0] == np.datetime64("2020-12-31T14")


def test_a_trace_is_zero_and_an_early_year_is_as_it_stands(tmp_path):
    with pytest.warns(UserWarning, match="trace"):
        ds = read(tmp_path, "date,v\n0001-01-01,T\n0002-01-01,1.5\n0040-01-01,tr\n")
    assert ds.v.values.tolist() == [0, 1.5, 0] and ds.time.dt.year.values.tolist() == [1, 2, 40]


@pytest.mark.parametrize(
    ("label", "told", "first"), [("{}", "ends", 2000), ("{}", "begins", 2001), ("{}/xx", None, 2001)]
)
def test_rows_of_water_years(label, told, first, tmp_path):
    years = [label.format(year).replace("xx", f"{year + 1}"[2:]) for year in (2001, 2002, 2003)]
    months = pd.date_range(f"{first}-10", periods=36, freq="MS", unit="us")
    text = pd.DataFrame(SERIES[:36].reshape(3, 12), years, months[:12].strftime("%b")).to_csv(index_label="Water Year")
    xr.testing.assert_equal(read(tmp_path, text, water_year=told).rain, xr.DataArray(SERIES[:36], {"time": months}))


@pytest.mark.parametrize("separator", [";", "\t"])
def test_stops_that_may_group_thousands_are_asked_about(separator, tmp_path):
    text = "date;v\n2024-01-01;987\n2024-01-02;1.023\n2024-01-03;1.100\n".replace(";", separator)
    with pytest.raises(ValueError, match="--decimal"):
        read(tmp_path, text)
    assert read(tmp_path, text, decimal=",").v.values.tolist() == [987, 1023, 1100]


def test_a_variable_may_be_named_in_another_case(tmp_path):
    assert list(read(tmp_path, rows_of("date,Rain,Temp", "%F,VALUE,1.5"), columns=("rain",))) == ["rain", "Temp"]


def test_a_table_of_regions_is_matched_to_the_records_stations(tmp_path):
    (tmp_path / "r.csv").write_text(
        "Our regions,,\nRegion,Note,Code\nNorth,,7\nNORTH,new,b\nSouth,,z\n", encoding="utf-8"
    )
    with pytest.warns(UserWarning) as caught:
        masks = read_regions(tmp_path / "r.csv", xr.DataArray(["007", "B", "c"], dims="station"))
    assert masks.region.values.tolist() == ["North"] and masks.values.tolist() == [[True, True, False]]
    assert all(any(word in str(one.message) for one in caught) for word in ("'NORTH'", "['z']", "['c']"))

"""Rainfall records, in the layouts that archives give. All values are made up."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import stochklaus as sk
from stochklaus._cli import main

DAYS = pd.date_range("2003-01-01", "2004-12-31")
RAIN = pd.Series(np.random.default_rng(1).gamma(0.3, 6, DAYS.size).round(1), DAYS)
MONTHLY = RAIN.resample("MS").sum().round(1)
MONTHS = ",".join(MONTHLY.index[:12].strftime("%b"))


def lines(header, form, series=RAIN):
    return header + "\n" + "".join(form.format(t=t, a=a) + "\n" for t, a in series.items())


def by_month(form, series=MONTHLY):
    years = series.groupby(series.index.year)
    return "".join(form.format(year, ",".join(map(str, values))) + "\n" for year, values in years)


def fixed_width():
    return "".join(
        f"XX000012345{month:%Y%m}{element}"
        + "".join(f"{round(10 * a):5}  I" for a in values).ljust(248)
        + "\n"
        for month, values in RAIN.resample("MS")
        for element in ("TMAX", "PRCP")
    )


POWER = "-BEGIN HEADER-\nLatitude 13.5 Longitude 2.1\nPRECTOTCORR  Rain (mm/day)\n-END HEADER-\n"
BUREAU = (
    "Product code,Bureau of Meteorology station number,Year,Month,Day,Rainfall amount "
    "(millimetres),Period over which rainfall was measured (days),Quality"
)
DAILY = {
    "iso": lines("time,precipitation", "{t:%Y-%m-%d},{a}"),
    "latest first": lines("date,rain_mm", "{t:%Y-%m-%dT%H:%M:%SZ},{a}", RAIN[::-1]),
    "compact": lines("DATE PRCP", "{t:%Y%m%d} {a}"),
    "day first": lines("Datum;Regen", "{t:%d.%m.%Y};{a}"),
    "month first": lines("Date,avg", "{t.month}/{t.day}/{t.year},{a}"),
    "month names": lines("system:time_start,precipitation", '"{t:%b %d, %Y}",{a}'),
    "ghcn": lines(
        '"STATION","NAME","DATE","PRCP","PRCP_ATTRIBUTES","TMAX"',
        '"XX1","TOWN, XX","{t:%Y-%m-%d}","  {a}",",,I,",""',
    ),
    "ghcn by station": lines(
        "XX000012345,20030101,TMAX,300,,,I,", "XX000012345,{t:%Y%m%d},PRCP,{a},,,I,"
    ),
    "bureau": lines(BUREAU, "IDCJAC0009,012345,{t:%Y,%m,%d},{a},1,Y"),
    "power": lines(POWER + "YEAR,DOY,T2M,PRECTOTCORR", "{t.year},{t.day_of_year},30.5,{a}"),
    "days": lines("day,rain", "{t},{a}", RAIN.set_axis(range(37622, 38353))),
}
PER_DAY = MONTHLY / MONTHLY.index.days_in_month
BY_MONTH = {
    "middles": lines("time,rain", "{t:%Y-%m}-15,{a}", MONTHLY),
    "years by months": f"Station 7\nYear,{MONTHS},Annual\n" + by_month("{},{},600") + "Mean,1,2",
    "power": f"{POWER}PARAMETER,YEAR,{MONTHS},ANN\n"
    + by_month("T2M,{},{},1")
    + by_month("PRECTOTCORR,{},{},1", PER_DAY),
    "world bank": lines(
        "Rainfall - (MM), Year, Statistics, Country", "{a}, {t.year}, {t:%b} Average, X", MONTHLY
    ),
    "dates across": f"code,name,{','.join(MONTHLY.index.strftime('%Y-%m'))}\n"
    f"XXX,Land,{','.join(map(str, MONTHLY))}",
}


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "rain.csv").write_text(text)
        return sk.read_rainfall(tmp_path / "rain.csv", **{"time_unit": 91.3} | options)

    return read


def assert_is_daily(rain):
    np.testing.assert_allclose(rain.t, np.arange(DAYS.size) / 91.3)
    np.testing.assert_allclose(rain.values, 91.3 * RAIN)


@pytest.mark.parametrize("name", DAILY)
def test_daily_records(read, name):
    assert_is_daily(read(DAILY[name]))


def test_other_formats(read, tmp_path):
    assert_is_daily(read(fixed_width(), scale=0.1))
    RAIN.rename("Rain").rename_axis("Date").to_excel(tmp_path / "rain.xlsx")
    flux = xr.DataArray(RAIN / 86400, dims="time", name="pr", attrs={"units": "kg m-2 s-1"})
    flux.expand_dims(lat=[13.5]).to_netcdf(tmp_path / "rain.nc")
    np.savez(tmp_path / "rain.npz", date=DAYS.strftime("%Y%m%d").astype(int), rain=RAIN)
    for name in ("rain.xlsx", "rain.nc", "rain.npz"):
        assert_is_daily(sk.read_rainfall(tmp_path / name, time_unit=91.3))


@pytest.mark.parametrize("name", BY_MONTH)
def test_each_month_keeps_its_total(read, name):
    rain = read(BY_MONTH[name], scale=0.01)
    np.testing.assert_allclose(rain.t * 91.3, (MONTHLY.index - DAYS[0]).days)
    np.testing.assert_allclose(rain.values * MONTHLY.index.days_in_month / 91.3, 0.01 * MONTHLY)


def test_the_run_gets_all_the_rain_whatever_its_step(read):
    rain, bare = read(DAILY["iso"], time_unit=100, mean=2), sk.make_state(sk.Grid(16), u=0, v=0)
    assert rain.values.mean() == pytest.approx(2)
    u = sk.simulate(sk.Klausmeier(rain), bare, 7.3, save_every=0.05, scheme=sk.Scheme(0.05)).u[:, 0]
    assert float(u[-1] + 0.05 * u[1:].sum()) == pytest.approx(0.01 * rain.values[:730].sum())


def test_gaps_are_named_or_filled(read):
    holed = RAIN.copy()
    holed.iloc[40] = -9999
    with pytest.raises(ValueError, match=r"row 42: a is missing \(-9999.0 is a no-data.*--fill"):
        read(lines("date,rain", "{t:%Y-%m-%d},{a}", holed))
    rest = RAIN.drop(DAYS[40])
    text = lines("date,rain", "{t:%Y-%m-%d},{a}", rest)
    with pytest.raises(ValueError, match="row 42: a gap: the dates from 2003-02-10"):
        read(text)
    for fill, expected in {
        "zero": 0,
        "mean": rest.mean(),
        "seasonal": rest[rest.index.month == 2].mean(),
        "linear": RAIN.iloc[[39, 41]].mean(),
    }.items():
        values = read(text, fill=fill, time_unit=1).values
        np.testing.assert_allclose(values, RAIN.where(DAYS[40] != DAYS, expected))


def test_a_reading_of_several_days_is_shared_among_them(read):
    rows = ["1,1,1,Y", "2,,,", "3,,,", "4,6,3,Y"]
    text = "\n".join([BUREAU, *(f"ID,1,2003,1,{row}" for row in rows)])
    assert read(text, time_unit=1).values.tolist() == [1, 2, 2, 2]


def test_one_place_is_picked_among_several(read):
    text = (
        'Updated,2020\n"Country","Code","1990","1991","1992","1993",\nA,AA,1,2,3,4\nB,BB,5,6,7,\n'
    )
    with pytest.raises(ValueError, match="--where Country=A"):
        read(text)
    assert read(text, where={"Code": "BB"}, time_unit=365).values == pytest.approx(
        [5, 6, 7 * 365 / 366]
    )


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (DAILY["iso"], {"time_unit": None}, "row 2: t is '2003-01-01', a date.*--time-unit"),
        ("time,temperature\n0,22\n1,23", {}, "found time, temperature.*--columns a=temperature"),
        ("date,rain\n01/01/2003,1\n01/02/2003,1\n01/03/2003,2", {}, "--day-first"),
        ("date,rain\n2003-02-28,1\n2003-02-30,1", {}, "row 3: t is '2003-02-30', which is no date"),
        ("year,month,rain\n2003,12,1\n2003,13,1", {}, "row 3: year 2003, month 13 is no date"),
        ("date,rain\n2003-01-01,1\n2003-01-03,1\n2003-01-06,1", {}, "not evenly spaced"),
        ("id,date,rain\nA,2003-01-01,1\nA,2003-01-02,1\nB,2003-01-01,1", {}, "--where id=A"),
        ("t,a\n0,2\n1,999.9\n2,1", {"time_unit": None}, "row 3: .*999.9 is a no-data code"),
        (DAILY["iso"], {"mean": 2, "scale": 3}, "give one of them"),
    ],
    ids=range(9),
)
def test_refusals_name_their_cause(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


def test_the_command_says_what_it_took_and_needs_a_unit_for_years(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "rain.csv").write_text("year,wet\n1981,400\n1982,500\n1983,450\n")
    command = "simulate --rainfall rain.csv --columns a=wet --t-end 4 --no-plot --n 512 --mean 2"
    assert main(command.split()) == 1
    assert "never reaches" in capsys.readouterr().err
    assert main([*command.split(), "--time-unit", "365", "--out", "run.nc"]) == 0
    assert "a from wet, year from year; each value is a total" in capsys.readouterr().out
    assert sk.load("run.nc")["a"][:2].values == pytest.approx([16 / 9, 20 / 9])

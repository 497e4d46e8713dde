import gzip

import numpy as np
import polars as pl
import pytest
import xlsxwriter
from click.testing import CliRunner

import bmsgen
from bmsgen import BmsgenWarning, InputError
from bmsgen.cli import main
from bmsgen.logs.curves.labels import Conditions, conditions_in
from bmsgen.logs.curves.reader import Source, read_logs_or_curves

pytestmark = pytest.mark.filterwarnings("ignore::bmsgen.BmsgenWarning")

TESTS = [(0.2, 25), (1, 25), (1, -10)]
DRAWN_AH = np.linspace(0, 2, 9)


def volts(drawn_Ah, c_rate, at_C):
    return np.round(4.1 - 0.5 * drawn_Ah - c_rate * (0.1 if at_C > 0 else 0.3), 4)


def long_table(header, row, order=slice(None)):
    points = [(rate, at_C, q, volts(q, rate, at_C)) for rate, at_C in TESTS for q in DRAWN_AH]
    return "\n".join([header, *(row(*points[k]) for k in np.arange(len(points))[order])])


def wide_table(header, row):
    return "\n".join([header, *(row(q, [volts(q, *test) for test in TESTS]) for q in DRAWN_AH[::-1])])


def pairs(header, scale=1.0):
    return wide_table(header, lambda q, vs: ",".join(f"{scale * q},{v}" for v in vs))


def blocks(label):
    return "\n\n".join(
        "\n".join([label.format(*test), *(f"{q},{volts(q, *test)}" for q in DRAWN_AH)]) for test in TESTS
    )


def plain(rate, at_C, q, v):
    return f"{rate},{at_C},{q},{v}"


HEADER = "c_rate,temperature_C,capacity_Ah,voltage_V"
LAYOUTS = {
    "long": long_table(HEADER, plain),
    "shuffled": long_table(HEADER, plain, np.random.default_rng(0).permutation(27)),
    "bare T": long_table("Rate,T,Ah,V", plain),
    "milli-units, negative": long_table(
        "Voltage [mV]\tDischarge capacity / mAh\tCurrent (mA)\tTemp (K)",
        lambda r, t, q, v: f"{1e3 * v:.0f}\t{-1e3 * q}\t{-2e3 * r}\t{t + 273.15}",
    ),
    "German": long_table(
        "Zelle 7\n\nStrom;Temperatur;Kapazität;Spannung\nA;°C;Ah;V",
        lambda r, t, q, v: f"{2 * r};{t};{q};{v}".replace(".", ","),
    ),
    "units in the fields": long_table("rate,temp,capacity,voltage", lambda r, t, q, v: f"{r}C,{t}C,{50 * q} %,{v} V"),
    "SOC": long_table("C-rate,Temperature,State of charge (%),U", lambda r, t, q, v: plain(r, t, 100 - 50 * q, v)),
    "depth as a fraction": long_table("Rate (C),T (°C),DoD,E (V)", lambda r, t, q, v: plain(r, t, q / 2, v)),
    "units alone": long_table("C,degC,%,V", lambda r, t, q, v: plain(r, t, 50 * q, v)),
    "named curves": long_table(",series,DoD %,voltage", lambda r, t, q, v: f"{q * 4},{r}C {t} degC,{50 * q},{v}"),
    "a name like a unit": long_table(f"name,{HEADER}", lambda *point: f"cell A,{plain(*point)}"),
    "decimal commas": long_table(
        "C Rate;Temp;Capacity M Ah;V", lambda r, t, q, v: f"{r};{t};{1e3 * q};{v}".replace(".", ",")
    ),
    "merged cells": long_table(HEADER, lambda r, t, q, v: plain(r, t, q, v) if q == 0 else f",,{q},{v}"),
    "WebPlotDigitizer": pairs("0.2C 25C,,1C 25C,,1C -10C,\nX,Y,X,Y,X,Y", 1e3),
    "two levels of label": pairs("25 °C,,,,-10 °C,\nC/5,,1C,,2 A,\nmAh,V,mAh,V,mAh,V", 1e3),
    "labels in the headings": pairs("Ah_0p2C_25C,V_0p2C_25C,Ah_1C_25C,V_1C_25C,Ah_1C_m10C,V_1C_m10C"),
    "a rate on both columns": pairs("0_2C X,0_2C Y,1C X,1C Y,1C/-10C X,1C/-10C Y"),
    "temperature under rate": pairs("0.2C,,1C,,,\n25C,,25C,,-10C,\nAh,V,Ah,V,Ah,V"),
    "labels over the voltage": pairs("x,400mA,x,2000mA,x,2000mA -10\N{DEGREE CELSIUS}"),
    "one capacity column": wide_table("Capacity (%),0.2C,1C,1C 14°F", lambda q, vs: ",".join(map(str, [50 * q, *vs]))),
    "rows of conditions": wide_table(
        "Current (A),0.4,2,2\nTemperature,25,25,-10\nAh,V,V,V", lambda q, vs: ",".join(map(str, [q, *vs]))
    ),
    "rate in the title": pairs("Standard charge,0.5C\nDischarge: 1C\n0.2C,,25°C,,-10°C,\nAh,V,Ah,V,Ah,V"),
    "blocks under headers": blocks("x,{}C at {}°C"),
    "blocks under labels": blocks("{}C at {}°C"),
}


def assert_are_the_tests(curves):
    found = sorted((-each.current_A[0] / 2, -each.temperature_C[0], k) for k, each in enumerate(curves))
    np.testing.assert_allclose([(rate, -at_C) for rate, at_C, _ in found], TESTS, rtol=1e-4)
    for (*_, k), (rate, at_C) in zip(found, TESTS, strict=True):
        drawn_Ah = curves[k].below_full_Ah - curves[k].charge_Ah
        assert drawn_Ah[[0, -1]] == pytest.approx([0, 2], abs=1e-4)
        np.testing.assert_allclose(curves[k].voltage_V, volts(drawn_Ah, rate, at_C), atol=2e-4)


def saved(tmp_path, text, name="curves.csv"):
    (tmp_path / name).write_text(text, encoding="utf-8")
    return tmp_path / name


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_curves(tmp_path, layout):
    (curves,) = read_logs_or_curves([Source(saved(tmp_path, LAYOUTS[layout]))], nominal_Ah=2)
    assert_are_the_tests(curves)


def test_curves_may_be_files_sheets_or_a_data_frame(tmp_path):
    points = {f"{rate}C_{at_C}C": np.column_stack([DRAWN_AH, volts(DRAWN_AH, rate, at_C)]) for rate, at_C in TESTS}
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
        book.add_worksheet("Notes").write(0, 0, "From the datasheet")
        for name, rows in points.items():
            np.savetxt(tmp_path / f"{name}.csv", rows, delimiter=", ")
            sheet = book.add_worksheet(name)
            for k, row in enumerate([("Capacity, Ah", "Voltage, V"), *rows]):
                sheet.write_row(k + 1, 1, row)
    assert_are_the_tests(bmsgen.read_curves(*(tmp_path / f"{name}.csv" for name in points)))
    assert_are_the_tests(bmsgen.read_curves(tmp_path / "book.xlsx"))
    assert_are_the_tests(bmsgen.read_curves(pl.read_csv(LAYOUTS["long"].encode())))


def test_options_say_what_the_file_does_not(tmp_path):
    path = saved(tmp_path, long_table("a,b,c,d", lambda r, t, q, v: plain(2e3 * r, t, 50 * q, v)))
    columns, units = {"current": "a", "temperature": 2, "charge": "c", "voltage": "d"}, {"current": "mA", "charge": "%"}
    assert_are_the_tests(bmsgen.read_curves(path, nominal_Ah=2, columns=columns, units=units))
    curves = bmsgen.read_curves(saved(tmp_path, pairs("45C,,25C,,-10C,\nAh,V,Ah,V,Ah,V")), c_rate=0.5)
    assert [(each.temperature_C[0], round(each.current_A[0], 3)) for each in curves] == [(45, -1), (25, -1), (-10, -1)]


@pytest.mark.parametrize(
    ("label", "conditions"),
    [
        ("0,5 C", (0.5, None, None)),
        ("1/3C", (1 / 3, None, None)),
        ("cc-0.2CA", (0.2, None, None)),
        ("25C", (25, None, None)),
        ("0C", (None, None, 0)),
        ("25°C/0.2C", (0.2, None, 25)),
        ("1C-25C", (1, None, 25)),
        ("20C, 23 °C", (20, None, 23)),
        ("0.2It (680mA) T=\N{MINUS SIGN}20", (0.2, 0.68, -20)),
        ("18650 cell, 2.5Ah, 3.6 V", (None, None, None)),
        ("1C and 2C", (None, None, None)),
    ],
)
def test_a_label_gives_its_rate_current_and_temperature(label, conditions):
    assert conditions_in(label) == Conditions(*conditions)


@pytest.mark.parametrize(
    ("more", "note"),
    [
        ("1,25,1.1,2.4", "left out line 29, whose point lies off"),
        ("1,25,1.1,", "left out line 29, which has half a point"),
        ("\n".join(f"0.5,25,{q},{3.3 + 0.4 * q}" for q in DRAWN_AH), "left out the curve 0.5C .* of a charge"),
    ],
)
def test_what_is_no_point_of_a_discharge_is_left_out_with_a_warning(tmp_path, more, note):
    with pytest.warns(BmsgenWarning, match=note):
        assert_are_the_tests(bmsgen.read_curves(saved(tmp_path, f"{LAYOUTS['long']}\n{more}")))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (LAYOUTS["long"] + "\n1,25,1.1,34.5", "line 29 has 34.5 V"),
        (LAYOUTS["long"] + "\n1,25,1100,3.45", "line 29 has a capacity of 1100"),
        (LAYOUTS["long"] + "\n1,25,1.1,3.4S", "line 29 has '3.4S' for the voltage"),
        (LAYOUTS["long"] + "\nfast,25,1.1,3.45", "line 29 has 'fast' for the current"),
        (LAYOUTS["long"] + "\n3,25,1.1,3.45", "line 29, has 1 point"),
        (LAYOUTS["SOC"], "Give --nominal"),
        (pairs("0.2C,,1C,,2C,\nX,Y,X,Y,X,Y", 50), "runs to 100, in no stated unit"),
        (pairs("0.2C,,1C,,2C,\nAh,V,used,V,Ah,V"), "column 4 has no capacity before it"),
        (pairs("25°C,,0°C,,-10°C,\nAh,V,Ah,V,Ah,V"), "has no rate.*--c-rate"),
        (pairs("45C,,25C,,10C,\nAh,V,Ah,V,Ah,V"), "lies above .* write a temperature as"),
        (long_table("current_A,temp,Ah,V", lambda r, t, q, v: plain(2e3 * r, t, q, v)), "Check the units"),
        (long_table(HEADER, lambda r, t, q, v: plain(r, t, 2 - q, v)), "as in a charge"),
        (long_table("c_rate,temperature_C,Energy (Wh),voltage_V", plain), "no .*column"),
    ],
)
def test_curves_that_cannot_be_read_surely_are_refused_with_the_remedy(tmp_path, text, cause):
    with pytest.raises(InputError, match=rf"curves\.csv.*{cause}"):
        read_logs_or_curves([Source(saved(tmp_path, text))])


def test_a_file_with_a_time_column_is_never_taken_for_curves(tmp_path):
    text = long_table("time_s,current_A,capacity_Ah,voltage_V", lambda r, t, q, v: f"0,{r},{q},{v}")
    with pytest.raises(InputError, match="time"):
        read_logs_or_curves([Source(saved(tmp_path, text))])
    with pytest.raises(InputError, match="it is a log"):
        bmsgen.read_curves(tmp_path / "curves.csv")


def test_a_command_that_needs_a_log_says_which_ones_take_curves(tmp_path):
    result = CliRunner().invoke(main, ["inspect", str(saved(tmp_path, LAYOUTS["long"]))])
    assert result.exit_code == 2
    assert "holds 3 datasheet curve(s), and no log. Give it to `bmsgen fit`" in result.output


def test_gzipped_curves_read_as_the_plain_file_does(tmp_path):
    (tmp_path / "curves.csv").write_text(LAYOUTS["long"])
    (tmp_path / "curves.csv.gz").write_bytes(gzip.compress(LAYOUTS["long"].encode()))
    plain_file, packed = (bmsgen.read_curves(tmp_path / name) for name in ("curves.csv", "curves.csv.gz"))
    assert len(packed) == len(TESTS)
    assert [each.voltage_V.tolist() for each in packed] == [each.voltage_V.tolist() for each in plain_file]

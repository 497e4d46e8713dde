"""One known test, written as each make of cycler and each file format would have it."""

import gzip
import io
import struct
import zipfile
from datetime import datetime, timedelta
from types import SimpleNamespace

import h5py
import numpy as np
import polars as pl
import xlsxwriter
from scipy.io import savemat

START = datetime(2024, 2, 1, 23, 50)  # It passes midnight on a day that could be a month.
STEPS = ((0.0, "rest"), (-1.5, "discharge"), (0.0, "rest"), (0.75, "charge"), (-0.25, "discharge"), (0.0, "rest"))
ROWS_PER_STEP, PERIOD_S = 10, 30


def _truth():
    rows = len(STEPS) * ROWS_PER_STEP
    current_A = np.repeat([current_A for current_A, _ in STEPS], ROWS_PER_STEP)
    charge_Ah = np.cumsum(current_A) * PERIOD_S / 3600
    return SimpleNamespace(
        time_s=PERIOD_S * np.arange(1.0, rows + 1),
        current_A=current_A,
        voltage_V=(3.8 + 0.5 * charge_Ah + 0.05 * current_A).round(4),
        temperature_C=(25 + np.arange(rows) / 50).round(2),
        charge_Ah=charge_Ah,
        step=np.repeat(np.arange(1, len(STEPS) + 1), ROWS_PER_STEP),
    )


TRUTH = _truth()


def records():
    for k, time_s in enumerate(TRUTH.time_s.tolist()):
        step, step_s, current_A = int(TRUTH.step[k]), PERIOD_S * (k % ROWS_PER_STEP + 1), float(TRUTH.current_A[k])
        yield SimpleNamespace(
            n=k + 1,
            t=time_s,
            i=current_A,
            v=float(TRUTH.voltage_V[k]),
            c=float(TRUTH.temperature_C[k]),
            q=round(float(TRUTH.charge_Ah[k]), 9),
            step=step,
            step_s=step_s,
            step_Ah=round(abs(current_A) * step_s / 3600, 9),
            state=STEPS[step - 1][1],
            at=START + timedelta(seconds=time_s),
        )


def hms(seconds):
    return f"{int(seconds) // 3600:02}:{int(seconds) // 60 % 60:02}:{int(seconds) % 60:02}"


def text(header, row, separator=",", end="\n"):
    return end.join([*header.split("\n"), *(separator.join(map(str, row(r))) for r in records()), ""])


def clean():
    return text("time_s,current_A,voltage_V,temperature_C", lambda r: (r.t, r.i, r.v, r.c))


def workbook(sheets, formats=None, corner=(0, 0)):
    with xlsxwriter.Workbook(file := io.BytesIO(), {"in_memory": True}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            styles = {column: book.add_format({"num_format": style}) for column, style in (formats or {}).items()}
            for k, row in enumerate(rows):
                for column, cell in enumerate(row):
                    sheet.write(corner[0] + k, corner[1] + column, cell, styles.get(column))
    return file.getvalue()


def zipped(files):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return file.getvalue()


def rezipped(change, rows=(("time_s", "current_A", "voltage_V", "temperature_C"), (0, 1, 3, 25))):
    """A workbook with this change to its sheet's XML."""
    source = zipfile.ZipFile(io.BytesIO(workbook({"a": rows})))
    return zipped({name: (change if "sheet1" in name else bytes)(source.read(name)) for name in source.namelist()})


def xls(row, column):
    """A compound file around one sheet, which has a number in its first cell and another in this one."""

    def record(kind, layout, *values):
        return struct.pack(f"<HH{layout}", kind, struct.calcsize(f"<{layout}"), *values)

    def entry(name, kind, child, start, size):
        named = f"{name}\0".encode("utf-16le")
        return struct.pack("<64sHBB3i36xiQ", named, len(named), kind, 1, -1, -1, child, start, size)

    book, sheet = (record(0x809, "HH12x", 0x600, kind) for kind in (5, 16))
    numbers = b"".join(record(0x203, "HHHd", *cell, 0, 1.0) for cell in ((0, 0), (row, column)))
    stream = book + record(0x85, "IHBBc", 37, 0, 1, 0, b"a") + record(10, "") + sheet + numbers + record(10, "")
    signature = bytes.fromhex("d0cf11e0a1b11ae1")
    header = struct.pack("<8s16x5H6x10i", signature, 62, 3, 0xFFFE, 9, 6, 0, 1, 1, 0, 4096, -2, 0, -2, 0, 0)
    sectors = struct.pack("<10i", -3, -2, *range(3, 10), -2)
    directory = entry("Root Entry", 5, 1, -2, 0) + entry("Workbook", 2, -1, 2, 4096)
    return (
        header.ljust(512, b"\xff")
        + sectors.ljust(512, b"\xff")
        + directory.ljust(512, b"\0")
        + stream.ljust(4096, b"\0")
    )


def matlab(variables, **options):
    savemat(file := io.BytesIO(), variables, oned_as="column", **options)
    return file.getvalue()


def columns():
    return {name: getattr(TRUTH, name) for name in ("time_s", "current_A", "voltage_V", "temperature_C")}


def _neware_nested():
    lines = [
        "Cycle ID,Cap_Chg(mAh),Cap_DChg(mAh)",
        ",Step ID,Step Name,Step Time(h:min:s.ms),Capacity(mAh)",
        ",,Record ID,Time(h:min:s.ms),Voltage(mV),Current(mA),Temperature(C),Capacity(mAh),Realtime",
        "1,62.5,145.8",
    ]
    for r in records():
        lines += [f",{r.step},{r.state},0:05:00.000,12.5"] * (r.step_s == PERIOD_S)
        lines += [
            f",,\t{r.n},\t{hms(r.step_s)}.000,\t{1e3 * r.v:.1f},\t{1e3 * r.i},\t{r.c},\t{1e3 * r.step_Ah},\t{r.at}"
        ]
    return "\n".join(lines)


def _arbin_workbook():
    header = "Data_Point Test_Time(s) Date_Time Step_Index Current(A) Voltage(V)".split()
    rows = [(r.n, r.t, r.at, r.step, r.i, r.v) for r in records()]
    sheets = {
        "Info": [["TEST REPORT"], ["Channel", "Volt", "Temp"], [8, 0, 1]],
        "Channel_1-008": [header, *rows[:25]],
        "Channel_1-008_2": [header, *rows[25:]],
        "Aux": [["Data_Point", "Aux_Temperature_1(C)"], *((r.n, r.c) for r in records())],
    }
    return workbook(sheets, {2: "m/d/yy h:mm"})


def _neware_workbook():
    header = ["DataPoint", "Step Index", "Time", "Total Time", "Current(mA)", "Voltage(V)", "T1(℃)", "Date"]
    rows = [(r.n, r.step, r.step_s / 86400, r.t / 86400, 1e3 * r.i, r.v, r.c, str(r.at)) for r in records()]
    steps = [["Step Index", "Step Time", "Oneset Volt.(V)", "Start Current(A)"], [1, "0:05:00", 3.8, 0]]
    return workbook({"step": steps, "record": [header, *rows]}, {2: "[h]:mm:ss", 3: "[h]:mm:ss"}, corner=(2, 1))


def neware_details():
    """The temperature has sheets of its own, which run on as the records' do."""
    header = ["Record number", "Steps", "Current(A)", "Voltage(V)", "Relative Time(h:min:s.ms)", "Date"]
    rows = [(r.n, r.step, r.i, r.v, f"{hms(r.step_s)}.000", str(r.at)) for r in records()]
    probe = [["Record number", "Date", "Aux.CH TU1 T(°C)"], *((r.n, str(r.at), r.c) for r in records())]
    return {
        "Statis_1": [header, rows[9], rows[19]],
        "Detail_1": [header, *rows[:35]],
        "Detail_1_1": [header, *rows[35:]],
        "DetailTemp_1": probe[:36],
        "DetailTemp_1_1": [probe[0], *probe[36:]],
    }


def _landt_layers():
    """Each step repeats both headers, and has numbers under the records' headings."""
    rows = [["Cycle", "CapC/mAh", "CapD/mAh", "Efficiency"], [1, 62, 146, 99]]
    for r in records():
        if r.step_s == PERIOD_S:
            rows += [
                ["", "Step", "Mode", "Period", "Capacity/mAh", "Energy/mWh", "MidVolt/V"],
                ["", r.step, f"{_letter(r)}_CC", "00:05:00", 3.5, 3.4, 3.7],
                ["", "", "Record", "TestTime", "Voltage/V", "Current/mA", "AuxTemp/C", "SysTime"],
            ]
        rows += [["", "", r.n, hms(r.t), r.v, 1e3 * r.i, r.c, str(r.at)]]
    return rows


def _hdf5():
    with h5py.File(file := io.BytesIO(), "w", userblock_size=512) as root:
        for name, values in columns().items():
            root.create_dataset(f"meas/{name}", data=values[None, :]).attrs["MATLAB_class"] = b"double"
    return b"MATLAB 7.3 MAT-file".ljust(512) + file.getvalue()[512:]


def _parquet():
    pl.DataFrame(columns()).write_parquet(file := io.BytesIO())
    return file.getvalue()


def _letter(r):
    return r.state[0].upper()


# Each is the cycler that should be recognised, and the file.
EXPORTS = {
    "arbin": lambda: (
        "Arbin",
        text(
            "Data Point,Date Time,Test Time (s),Step Index,Current (A),Voltage (V),"
            "Aux_Temperature_1 (C),Aux_dT/dt_1 (C/s)",
            lambda r: (r.n, f"\t{r.at:%m/%d/%Y %H:%M:%S}.000", f"0.{hms(r.t)}", r.step, r.i, r.v, r.c, 0),
        ),
    ),
    "arbin workbook": lambda: ("Arbin", _arbin_workbook()),
    "maccor in bare minutes": lambda: (
        "Maccor",
        text(
            "Today's Date\t02/03/2024\n"
            "Rec#\tCyc#\tStep\tTestTime\tAmp-hr\tAmps\tVolts\tState\tES\tDPt Time\tAux #1\t Units",
            lambda r: (
                r.n,
                0,
                r.step,
                r.t / 60,
                r.step_Ah,
                abs(r.i),
                r.v,
                _letter(r),
                1,
                f"{r.at:%d/%m/%Y %I:%M:%S %p}",
                r.c,
                " C ",
            ),
            "\t",
            "\r\n",
        ),
    ),
    "maccor in days": lambda: (
        "Maccor",
        text(
            "Rec\tStep\tTest Time\tCap. [Ah]\tCurrent [A]\tVoltage [V]\tMd\tES\tTemp 1\n",
            lambda r: (r.n, r.step, f"  0d {hms(r.t)}.00", r.step_Ah, abs(r.i), r.v, _letter(r), 1, r.c),
            "\t",
        ),
    ),
    "neware nested": lambda: ("Neware", _neware_nested()),
    "neware workbook": lambda: ("Neware", _neware_workbook()),
    "neware details": lambda: ("Neware", workbook(neware_details())),
    "neware in chinese": lambda: (
        "Neware",
        text(
            "数据序号,工步号,时间,总时间,电流(mA),电压(V),温度(℃),绝对时间",
            lambda r: (r.n, r.step, hms(r.step_s), hms(r.t), 1e3 * r.i, r.v, r.c, r.at),
        ).encode("gbk"),
    ),
    "neware with an auxiliary channel": lambda: (
        "Neware",
        text(
            "Record Index,Step,Cur(mA),Voltage(V),Relative Time(h:min:s.ms),Absolute Time,Auxiliary channel TU1 T(°C)",
            lambda r: (r.n, r.step, 1e3 * r.i, r.v, f"{hms(r.step_s)}.000", r.at, r.c),
        ),
    ),
    "biologic with means and instants": lambda: (
        "BioLogic",
        text(
            "Ns\ttime/s\t<Ewe>/V\tEwe/V\tI/mA\t<I>/mA\tTemperature/C",
            lambda r: (r.step, r.t, r.v + 0.01, r.v, 990 * r.i, 1e3 * r.i, r.c),
            "\t",
        ),
    ),
    "biologic with dates": lambda: (
        "BioLogic",
        text(
            "EC-Lab ASCII FILE\nNb header lines : 4\n\nmode\tNs\ttime/s\tcontrol/mA\tEwe/V\t<I>/µA\tTemperature/°C\t",
            lambda r: (
                1,
                r.step,
                f"{r.at:%m/%d/%Y %H:%M:%S},0000",
                0,
                *(f"{x:E}".replace(".", ",") for x in (r.v, 1e6 * r.i, r.c)),
            ),
            "\t",
        ).encode("cp1252"),
    ),
    "biologic without a current": lambda: (
        "BioLogic",
        text(
            "Ns\ttime/s\tdq/mA.h\tcontrol/V/mA\tEwe/V\tTemperature/C",
            lambda r: (r.step, r.t, r.i * PERIOD_S / 3.6, 4.2, r.v, r.c),
            "\t",
        ),
    ),
    "digatron in german": lambda: (
        "Digatron",
        text(
            "Schritt;Zustand;Zeit;Programmdauer;Schrittdauer;AhAkku;Spannung;Strom;Temp13\n;;;[ms];[ms];[Ah];[V];[A];[°C]",
            lambda r: (r.step, "PAU", f"{r.at:%d.%m.%Y %H:%M}", 1e3 * r.t, 1e3 * r.step_s, r.q, r.v, r.i, r.c),
            ";",
        ),
    ),
    "digatron": lambda: (
        "Digatron",
        text(
            "\nMeasurement ID,5\nNominal Current, 3\n\0\n"
            "Time Stamp,Step,Status,Prog Time,Voltage,Current,LogTemp001,AhAccu,"
            "\n,,,,[V],[A],[C],[Ah],",
            lambda r: (f"{r.at:%m/%d/%Y %I:%M:%S %p}", r.step, r.state[:3], f"{hms(r.t)}.000", r.v, r.i, r.c, r.q, ""),
        ),
    ),
    "digatron with hashes": lambda: (
        "Digatron",
        text(
            "Step,Status,Timestamp,Program Duration#ms,AhAccu#Ah,Voltage#V,Current#A,Tenv#degC,T1#degC",
            lambda r: (r.step, r.state, f"{r.at}+01:00", 1e3 * r.t, r.q, r.v, r.i, 20, r.c),
        ),
    ),
    "basytec with spaces": lambda: (
        "BaSyTec",
        text(
            "~Resultfile from Basytec Battery Test System\n~\n"
            "~Time[h] DataSet DateTime Line Command U[V] I[A] T1[°C] State",
            lambda r: (r.t / 3600, r.n, f"{r.at:%d.%m.%Y %H:%M:%S}", r.step, r.state, r.v, r.i, r.c, 1),
            " ",
        ).encode("cp1252"),
    ),
    "novonix": lambda: (
        "Novonix",
        text(
            '[Summary]\n{"Steps":[{"Time":"10","Current":"1"}]}\n[Data]\nDate and Time,Step Number,Run Time (h),'
            "Step Time (h),Current (A),Potential (V),Circuit Temperature (°C),Temperature (°C)",
            lambda r: (r.at, r.step, r.t / 3600, r.step_s / 3600, r.i, r.v, 31, r.c),
        ),
    ),
    "landt": lambda: (
        "Landt",
        text(
            "Record\tStep-Index\tTestTime\tCurrent/mA\tCapacity/mAh\tVoltage/V\tAuxTemp/C\tSysTime\tState",
            lambda r: (
                r.n,
                r.step,
                f"0-{hms(r.t)}",
                1e3 * abs(r.i),
                1e3 * r.step_Ah,
                r.v,
                r.c,
                f"{r.at:%Y/%m/%d %H:%M:%S}",
                f"{_letter(r)}_CC",
            ),
            "\t",
        ),
    ),
    "landt in layers": lambda: ("Landt", "\n".join("\t".join(map(str, row)) for row in _landt_layers())),
    "landt workbook in layers": lambda: ("Landt", workbook({"report": _landt_layers()})),
    "landt in chinese": lambda: (
        "Landt",
        text(
            "记录序号,工步序号,工步状态,测试时间,电压/V,电流/mA,辅助温度/℃,系统时间",
            lambda r: (r.n, r.step, "恒流放电" if r.i < 0 else "恒流充电", hms(r.t), r.v, 1e3 * abs(r.i), r.c, r.at),
        ),
    ),
    "bitrode with formulas": lambda: (
        "Bitrode",
        text(
            "Total Time,Loop Counter #1,Step,Current,Voltage,Temperature A1,Mode",
            lambda r: (f'="{hms(r.t)}.0"', 1, r.step, r.i, r.v, r.c, r.state),
        )
        + "Total lines in output file: 60\n",
    ),
    "bitrode": lambda: (
        "Bitrode",
        text(
            'Test Name,"a, b"\n\n'
            'Exclude,"Total Time, S",Step,"Current, A","Voltage, V","Amp-Hours, AH","Temperature A1, °C",Mode',
            lambda r: ("No", r.t, r.step, r.i, r.v, r.q, r.c, r.state),
        ),
    ),
    "bdf labels": lambda: (
        "Battery Data Format",
        text(
            "Test Time / s,Voltage / V,Current / A,Step Count / 1,"
            "Ambient Temperature / degC,Surface Temperature T1 / degC",
            lambda r: (r.t, r.v, r.i, r.step, 20, r.c),
        ),
    ),
    "bdf names, packed": lambda: (
        "Battery Data Format",
        gzip.compress(
            text(
                "test_time_second,voltage_volt,current_ampere,temperature_t1_celsius", lambda r: (r.t, r.v, r.i, r.c)
            ).encode(),
            mtime=0,
        ),
    ),
    "matlab struct": lambda: (None, matlab({"a": {"meas": columns() | {"note": "x"}}}, do_compression=True)),
    "matlab variables": lambda: (None, matlab(columns())),
    "matlab 7.3": lambda: (None, _hdf5()),
    "parquet": lambda: (None, _parquet()),
}


def as_bytes(content):
    return content if isinstance(content, bytes) else content.encode()


def assert_is_truth(log):
    np.testing.assert_allclose(log.time_s - log.time_s[0], TRUTH.time_s - TRUTH.time_s[0], atol=1e-6)
    for name in ("current_A", "voltage_V", "temperature_C"):
        np.testing.assert_allclose(getattr(log, name), getattr(TRUTH, name), atol=1e-9, err_msg=name)

import re
import shlex

import numpy as np
from click.testing import CliRunner

import bmsgen
from bmsgen.cli import main
from tests.projects import edit
from tests.support import ROOT


def test_the_datasheet_tutorial_gives_a_gauge_from_the_built_in_cells_curves(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, printed = (ROOT / "docs" / "guide" / "datasheet.md").read_text(encoding="utf-8"), []

    def run(line, status=0):
        result = CliRunner().invoke(main, shlex.split(line)[1:])
        assert result.exit_code == status, result.output
        return result.output

    for name, block in re.findall(r"(?:^`(\S+)`:\n\n)?```\w+\n(.*?)```", text, re.DOTALL | re.MULTILINE):
        if name:
            (tmp_path / name).write_text(block, encoding="utf-8")
        else:
            printed += map(run, block.splitlines())
    fitted, _, built, _, _ = printed
    assert re.findall(r"curves.csv \((\S+) at 25 degC\) +[\d.]+ +[\d.]+ +[\d.]+\n", fitted) == ["0.2C", "1C", "2C"]
    assert "PASSED" in built
    assert len(re.findall(r"(?m)^(known|biased|worn|boot|stale) .* 0\.0 % ", built)) == 5
    assert bmsgen.load_model("generated/cell.json") == bmsgen.load_model("cell.json")

    points = np.loadtxt("curves.csv", delimiter=",", skiprows=2, encoding="utf-8")
    for c_rate, drawn_mAh, voltage_V in zip((0.2, 1, 2), points.T[::2], points.T[1::2], strict=True):
        time_s = np.arange(0, 3600 / c_rate)
        truth = bmsgen.simulate(bmsgen.demo_cell(), bmsgen.Log(time_s, 0 * time_s - 2.5 * c_rate), soc0=1)
        np.testing.assert_allclose(np.interp(drawn_mAh, 2500 * (1 - truth.soc), truth.voltage_V), voltage_V, atol=1e-3)

    assert "up to date" in run("bmsgen build --check")
    edit(tmp_path / "bmsgen.toml", "nominal_Ah = 2.5", "nominal_Ah = 2.4")
    assert "changed since the fit" in run("bmsgen build --check", status=1)

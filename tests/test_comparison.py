import json
import shlex
import warnings
from dataclasses import replace

import pytest
from click.testing import CliRunner

import bmsgen
from bmsgen import BmsgenWarning, InputError
from bmsgen.cli import main
from tests.circuits import CAPACITY_AH, TABLE, TWO_BRANCHES, load, response
from tests.support import write_log

pytestmark = pytest.mark.filterwarnings("ignore:.*extrapolates")

LOG, OTHER = response(load(), TWO_BRANCHES), response(load(4, 0.8), TWO_BRANCHES, soc0=0.8, seed=1)
PLACED = {"capacity_Ah": CAPACITY_AH, "soc0": 1}
LOGS = "fit.csv --capacity 2 --soc0 1"


def call(line, status=0):
    result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_log(tmp_path / "fit.csv", LOG)
    write_log(tmp_path / "other.csv", OTHER)
    rows = (f"{soc},{volts}" for soc, volts in zip(TABLE.soc, TABLE.ocv_V, strict=True))
    (tmp_path / "ocv.csv").write_text("\n".join(["soc,ocv_V", *rows, ""]))
    return tmp_path


def test_each_row_is_what_fit_validate_and_generate_give():
    labels = {"auto": {}, "grey-box:circuit=1rc:efficiency=0.99": {"circuit": "1rc", "efficiency": 0.99}}
    results = bmsgen.compare(LOG, list(labels), check=OTHER, check_soc0=0.8, period_s=0.5, **PLACED)
    assert [each.method for each in results] == list(labels)
    for result, (label, options) in zip(results, labels.items(), strict=True):
        cell = bmsgen.fit(LOG, method=label.partition(":")[0], **PLACED, **options)
        assert result.cell == cell
        assert result.held_out_rmse_mV == cell.provenance.held_out_rmse_mV
        assert result.check_rmse_mV == bmsgen.validate(cell, OTHER, soc0=0.8).rmse_mV
        assert result.table_bytes == sum(bmsgen.generate(cell, period_s=0.5).table_bytes.values())
        assert result.fit_time_s > 0
    assert results[0].check_rmse_mV < 1 < 3 < results[1].check_rmse_mV


def test_a_method_that_refuses_the_logs_does_not_stop_the_rest():
    refused, fitted = bmsgen.compare(LOG, ["thermal-lpv", "grey-box"], **PLACED)
    assert (refused.cell, refused.rmse_mV, fitted.error) == (None, None, None)
    assert "temperature" in refused.error
    with pytest.raises(InputError, match="temperature"):
        bmsgen.compare(LOG, "thermal-lpv", **PLACED)


def test_a_warning_comes_once_and_names_its_method_unless_all_share_it():
    log = response(load(), TWO_BRANCHES, c0_F=-1e6)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", BmsgenWarning)
        bmsgen.compare(log, ["grey-box:circuit=2rc", "grey-box:circuit=pngv"], capacity_Ah=CAPACITY_AH, ocv=TABLE)
    messages = [str(each.message) for each in caught]
    assert len(messages) == len(set(messages))
    assert any("start SOC" in each and not each.startswith("with") for each in messages)
    assert any(each.startswith("with grey-box:circuit=pngv: no series capacitor") for each in messages)


def test_a_check_log_with_no_start_soc_gets_one_warning_and_the_score_of_validate():
    with pytest.warns(BmsgenWarning, match="Give --check-soc0") as caught:
        results = bmsgen.compare(LOG, ["grey-box:circuit=1rc", "grey-box:circuit=2rc"], check=OTHER, **PLACED)
    assert sum("start SOC" in str(each.message) for each in caught) == 1
    with pytest.warns(BmsgenWarning, match="start SOC"):
        assert [each.checks for each in results] == [(bmsgen.validate(each.cell, OTHER),) for each in results]
    assert results[1].checks[0].soc0 == pytest.approx(0.8, abs=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": []}, "no method to compare"),
        ({"methods": ["auto", "kalman"]}, "no method 'kalman'"),
        ({"methods": "grey-box:neurons=4"}, "no option 'neurons'"),
        ({"methods": "neural-lpv:neurons=many"}, "for neurons, .* integer"),
        ({"check": LOG}, "also a fit log"),
        ({"check": replace(OTHER, current_A=-OTHER.current_A)}, "positive"),
        ({"check": OTHER, "check_soc0": 80}, "--check-soc0"),
        ({"check_soc0": 0.8}, "there are none"),
        ({"check": OTHER, "check_soc0": [0.8, 0.9]}, "--check-soc0"),
        ({"period_s": 0}, "--period"),
    ],
)
def test_bad_input_is_refused_before_any_fit(options, message, monkeypatch):
    monkeypatch.setattr("bmsgen.comparison.fit", lambda *_, **__: pytest.fail("a fit started"))
    with pytest.raises(InputError, match=message):
        bmsgen.compare(LOG, **PLACED, **options)


def test_the_command_prints_a_table_or_json_and_keeps_the_models(folder):
    line = f"compare {LOGS} --methods grey-box:circuit=1rc,grey-box --check other.csv --check-soc0 0.8"
    rows = json.loads(call(f"{line} --json").stdout)["methods"]
    heading, *printed, _ = call(f"{line} -o models").stdout.splitlines()
    assert all(words in heading for words in ("left out", "check logs", "fit time", "bytes"))
    for row, text, name in zip(rows, printed, ("grey-box_circuit_1rc", "grey-box"), strict=True):
        method, _, left_out, checked, _, size = text.split()
        assert (method, size) == (row["method"], f"{row['table_bytes']:,}")
        assert (left_out, checked) == (f"{row['held_out_rmse_mV']:.2f}", f"{row['check_rmse_mV']:.2f}")
        assert bmsgen.load_model(f"models/{name}.json").provenance.rmse_mV == row["rmse_mV"]


def test_the_command_fails_if_a_named_method_gives_nothing(folder):
    assert "thermal-lpv gave no model" in call(f"compare {LOGS} --methods grey-box,thermal-lpv", 1).stdout
    assert "Give -o a folder" in call(f"compare {LOGS} -o other.csv", 2).stderr


def test_fit_prints_a_circuits_standard_errors(folder):
    lines = call(f"fit {LOGS} --method grey-box --ocv ocv.csv --ocv-degree 3 -o cell.json").stdout.splitlines()
    value, error = map(float, next(line for line in lines if line.startswith("R0, mohm")).split()[2:])
    assert abs(value - 30) < 4 * error < 0.1
    assert next(line for line in lines if line.endswith("chosen")).startswith("2rc")


def test_fit_passes_a_networks_options_on_and_prints_the_cost_of_its_projection(folder):
    pytest.importorskip("jax")
    options = "--network wavelet --neurons 8 --circuit 1rc --hold-nominal --no-temperature-input --seed 3"
    result = call(f"fit {LOGS} --method neural-lpv {options} -o cell.json")
    assert "Projecting it onto splines changed the voltage by 0.0" in result.stdout
    assert "round 5 of 5" in result.stderr
    expected = {"network": "wavelet", "neurons": 8, "circuit": "1rc", "hold_nominal": True, "seed": 3}
    assert expected.items() <= bmsgen.load_model("cell.json").provenance.settings.items()

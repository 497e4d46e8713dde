import base64
import hashlib
import os
import re
import warnings
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest

import bmsgen
from bmsgen import Log
from bmsgen.plots import thinned
from bmsgen.project import checks
from bmsgen.project.build import build
from bmsgen.project.file import open_project
from bmsgen.report.page import report_html
from tests.projects import HEAD
from tests.support import ROOT, by_temperature, measure, part, run, simple_cell, tool, write_log

TITLE = "<script>alert(1)</script> & $x_1$ {{ 7 * 7 }}"
CHECK_LOG = "<img src=x onerror=alert(1)> 'a' & b.csv"
CELL = simple_cell(
    r0_ohm=by_temperature(0.05, 2), branches=[bmsgen.Branch(0.015, 20), bmsgen.Branch(0.015, 21)]
)  # Twin branches, which no log can tell apart.
PROJECT = f"""{HEAD}
cell = {{ title = "{TITLE}", min_voltage_V = 2.9, max_voltage_V = 4.1 }}
fit = {{ model = "model.json" }}
logs = [{{ file = "cold.csv", soc0 = 1 }}, {{ file = "warm.csv", soc0 = 1 }}]
check_logs = [{{ file = "{CHECK_LOG}", soc0 = 0.9, max_rmse_mV = 5 }}]
soh = {{ model = "soh.json" }}
firmware = {{ period_s = 5, empty_voltage_V = 3.1 }}
output = {{ exports = ["linux"] }}
"""


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.sections, self._section = [], {}, "head"
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        if tag == "section":
            self._section = dict(attributes)["id"]

    def handle_data(self, data):
        self.sections[self._section] = " ".join([*self.sections.get(self._section, "").split(), *data.split()])


@pytest.fixture(scope="module")
def folder(tmp_path_factory, drive):
    folder, load = tmp_path_factory.mktemp("report"), part(drive, slice(3000))
    soh = bmsgen.load_soh_model(ROOT / "tests" / "stored" / "soh-v1.json")
    for model, name in ((CELL, "model.json"), (soh, "soh.json")):
        bmsgen.save_model(model, folder / name)
    write_log(folder / "cold.csv", measure(CELL, load, 1.0, 0))
    write_log(folder / "warm.csv", measure(CELL, load, 1.0, 40))
    check = measure(CELL, load, 0.9, 20)
    write_log(folder / CHECK_LOG, Log(check.time_s, check.current_A, check.voltage_V + 0.01, check.temperature_C))
    (folder / "bmsgen.toml").write_text(PROJECT)
    return folder


@pytest.fixture(scope="module")
def result(folder):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bmsgen.BmsgenWarning)
        return build(open_project(folder), folder / "out")


@pytest.fixture(scope="module")
def page(result):
    return Page(result.files["report.html"])


def test_the_page_needs_nothing_but_itself(page, result, folder):
    assert not {"script", "link", "iframe", "object"} & {tag for tag, _ in page.tags}
    ids = {f"#{attributes['id']}" for _, attributes in page.tags if "id" in attributes}
    assert {attributes["href"] for _, attributes in page.tags if "href" in attributes} == ids
    images = [attributes["src"].split(",") for tag, attributes in page.tags if tag == "img"]
    assert len(images) == 15
    for kind, data in images:
        assert kind == "data:image/svg+xml;base64"
        assert ElementTree.fromstring(base64.b64decode(data)).tag.endswith("svg")
    assert not re.search(r"url\(|@import|https?:", result.files["report.html"])
    assert str(folder) not in result.files["report.html"]


def test_a_users_text_stays_text(page):
    assert TITLE in page.sections["head"]
    for section in ("checks", "voltage", "soc", "quantisation", "inputs"):
        assert CHECK_LOG in page.sections[section]


def test_the_figures_are_those_of_the_logs(page, folder):
    assert "1 check failed" in page.sections["head"]
    assert f"{CHECK_LOG} 10.0 mV 5 mV FAILED" in page.sections["checks"]
    held_out, fitted = page.sections["voltage"].split("Fit logs")
    assert "cold.csv" not in held_out
    assert re.search(r"cold.csv 50 min 100 to \d+ 0 0\.(49|50)\d", fitted)
    for name in ("bmsgen.toml", "model.json", "cold.csv", CHECK_LOG):
        assert hashlib.sha256((folder / name).read_bytes()).hexdigest() in page.sections["inputs"]


def test_each_situation_has_its_figures_and_its_plot(page, result):
    assert len(result.review.situations.figures) == 5
    for name, each in result.review.situations.figures.items():
        row = f"{each.runs} {each.error_pct:.2f} {each.worst_error_pct:.2f} {each.sigma_pct:.2f}"
        assert f"{row} {each.overconfident_pct:.1f} %" in page.sections["soc"]
        assert f"{name} The worst run: {CHECK_LOG}" in page.sections["soc"]


def test_a_check_log_that_reaches_the_cut_off_has_the_screens_figures_and_plot(page, result, folder):
    (discharge,) = result.review.discharges
    log = bmsgen.read_log(folder / CHECK_LOG)
    fullest_s, cut_off_s = log.time_s[log.charge_Ah.argmax()], log.time_s[log.voltage_V <= 3.1][0]
    assert discharge.time_s[-1] == pytest.approx(cut_off_s - fullest_s, abs=5)
    assert " ".join(f"{value:.2f}" for value in discharge.figures.values()) in page.sections["screen"]
    assert f"{CHECK_LOG} The whole discharge" in page.sections["screen"]


def test_a_cut_off_that_no_log_reaches_is_reported_as_not_checked(result):
    assert (
        "the usable SOC is not checked" in Page(report_html(replace(result.review, discharges=[]))).sections["screen"]
    )


def test_a_folder_that_the_logs_share_is_named_only_with_the_inputs(folder, result, monkeypatch):
    monkeypatch.setattr(checks, "verify", lambda *_: result.review.host)
    (folder / "below").mkdir()
    logs = 'logs = [{ file = "../cold.csv", soc0 = 1 }]'
    (folder / "below/bmsgen.toml").write_text(
        f'{HEAD}fit = {{ model = "../model.json" }}\n{logs}\nfirmware.period_s = 5'
    )
    page = Page(build(open_project(folder / "below"), folder / "below/out").files["report.html"])
    assert [name for name, text in page.sections.items() if "../cold.csv" in text] == ["inputs"]
    assert "cold.csv" in page.sections["voltage"]


def test_the_verdict_counts_the_gaps(page, result):
    gaps = result.files["report.html"].count('<td class="topic">')
    assert gaps > 1
    assert f"{gaps} gaps in the data" in page.sections["head"]


def test_the_page_says_what_the_logs_do_not_determine(page):
    assert "R1 15.0 mΩ not determined" in page.sections["parameters"]
    assert re.search(r"OCV 3.5000 V 3.\d+ to 3.\d+", page.sections["parameters"])
    assert "The logs do not determine" in page.sections["data"]


@pytest.mark.parametrize("kept", ["fit", "soh"])
def test_a_ready_model_with_no_logs_gets_a_report_that_claims_nothing(folder, result, monkeypatch, kept):
    monkeypatch.setattr(checks, "verify", lambda *_: result.review.host)
    (folder / "bare.toml").write_text(HEAD + re.search(f"(?m)^{kept} = .*", PROJECT)[0])
    page = Page(build(open_project(folder / "bare.toml"), folder / "out").files["report.html"])
    assert not {"voltage", "soc"} & page.sections.keys()
    assert ("no limit on accuracy" in page.sections["head"]) == (kept == "fit")
    assert "uncertainty of these is unknown" in page.sections["parameters"] if kept == "fit" else "soh" in page.sections


def test_a_browser_with_no_network_prints_every_figure_inside_the_margins(result, tmp_path):
    (tmp_path / "report.html").write_text(result.files["report.html"], encoding="utf-8")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    flags += " disable-sync no-pdf-header-footer" + " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    run(
        tool("chromium"),
        *(f"--{flag}" for flag in flags.split()),
        "--host-resolver-rules=MAP * ~NOTFOUND",
        f"--user-data-dir={tmp_path / 'profile'}",
        f"--print-to-pdf={tmp_path / 'report.pdf'}",
        (tmp_path / "report.html").as_uri(),
    )
    pages = re.findall(
        r'(?s)<page width="([\d.]+)".*?>(.*?)</page>',
        run(tool("pdftotext"), "-bbox", tmp_path / "report.pdf", "-").stdout,
    )
    assert 4 <= len(pages) <= 10
    for width, words in pages:
        assert max(map(float, re.findall(r'xMax="([\d.]+)"', words))) < float(width) - 36
    text = " ".join(run("pdftotext", "-raw", tmp_path / "report.pdf", "-").stdout.split())
    assert TITLE in text
    assert text.count(hashlib.sha256(result.review.firmware.files["manifest.json"].encode()).hexdigest()[:12]) > len(
        pages
    )
    # These are only inside the figures, so the browser has drawn them.
    for label in (
        "Minutes of data",
        "RMS error, mV",
        "Its uncertainty, mV",
        "recovery band",
        "dQ/dV, Ah/V",
        "budget, ",
    ):
        assert label in text


def test_thinning_a_long_line_keeps_a_spike_of_one_sample():
    values = np.sin(np.arange(1e6) / 1e4)
    values[123_456], values[654_321] = 5, -5
    x, y = thinned(np.arange(1e6), values)
    assert len(x) < 1500
    assert (x[y.argmax()], x[y.argmin()]) == (123_456, 654_321)

"""A simulated lot on one worker and on two. `python -m benchmarks.batch N` takes N cells instead."""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import bmsgen
from benchmarks import report
from bmsgen.batch.pipeline import fit_batch
from bmsgen.batch.results import Batch, column
from bmsgen.logs.writer import log_text
from bmsgen.synthetic.ageing import aged_cell, lot_ratios

_CELLS = 200
_FAULTS = {1: (0.9, 1.0), 2: (1.0, 1.3)}


def run(count: int = _CELLS) -> None:
    report.heading(f"A batch of {count} simulated cells, each with its own drive cycle from full to empty")
    ratios = [_FAULTS.get(k, drawn) for k, drawn in enumerate(lot_ratios(count))]
    with tempfile.TemporaryDirectory() as scratch:
        lot = Path(scratch) / "lot"
        lot.mkdir()
        for k, each in enumerate(ratios):
            (lot / f"{k}.csv").write_text(log_text(bmsgen.demo_log(aged_cell(*each), seed=k)))

        def timed(what: str, folder: str, workers: int, models: bool = True) -> tuple[Batch, float]:
            start = time.perf_counter()
            batch = fit_batch(lot, Path(scratch) / folder, capacity_Ah=2.5, soc0=1, workers=workers, models=models)
            report.figure(what, seconds := time.perf_counter() - start, "s")
            return batch, seconds

        batch, one_s = timed("one worker", "one", 1)
        other, two_s = timed("two workers", "two", 2)
        report.figure("two workers: time over one's", two_s / one_s, "")
        timed("a rerun, with nothing left to fit", "two", 2)
        timed("two workers, with no model for each cell", "bare", 2, models=False)

    differing = sum(ours != theirs for ours, theirs in zip(batch.cells, other.cells, strict=True))
    report.figure("cells that differ between one worker and two", differing, "", 0)
    report.figure("cells that failed", sum(bool(cell.error) for cell in batch.cells), "", 0)
    assert batch.reference_cell
    true = (
        np.array([ratios[int(cell.name)] for cell in batch.cells if not cell.error]) / ratios[int(batch.reference_cell)]
    )
    for key, values in (("capacity_Ah", 2.5 * true[:, 0]), ("resistance_ratio", true[:, 1])):
        worst = np.abs(column(batch.cells, key) / values - 1).max()
        report.figure(f"worst error of {key}, against the reference cell", 100 * worst, "%")
    flagged = {int(cell.name) for cell in batch.cells if cell.outlier}
    report.figure(f"faulty cells that were missed, of {len(_FAULTS)}", len(_FAULTS.keys() - flagged), "", 0)
    report.figure("sound cells that were called outliers", len(flagged - _FAULTS.keys()), "")


if __name__ == "__main__":
    run(*map(int, sys.argv[1:2]))

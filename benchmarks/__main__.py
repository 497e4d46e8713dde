import argparse
import warnings

import bmsgen
from benchmarks import (
    accuracy,
    batch,
    budget,
    continuous,
    curves,
    cutoff,
    field,
    ladder,
    learning,
    neural,
    peers,
    product,
    reading,
    remaining,
    soc,
    soh,
    speed,
    uncertainty,
)
from benchmarks.firmware import decade, footprint

GROUPS = {
    "accuracy": accuracy.run,
    "soc": soc.run,
    "field": field.run,
    "curves": curves.run,
    "cutoff": cutoff.run,
    "remaining": remaining.run,
    "sensorless": product.run_sensorless,
    "wiring": product.run_wiring,
    "margin": product.run_margin,
    "ladder": ladder.run,
    "continuous": continuous.run,
    "neural": neural.run,
    "speed": speed.run,
    "soh": soh.run,
    "learning": learning.run,
    "uncertainty": uncertainty.run,
    "peers": peers.run,
    "batch": batch.run,
    "reading": reading.run,
    "footprint": footprint.run,
    "budget": budget.run,
    "decade": decade.run,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description="Print bmsgen's figures.")
    parser.add_argument("--only", choices=GROUPS, action="append", help="run this group alone")
    warnings.simplefilter("ignore", bmsgen.BmsgenWarning)
    for name in parser.parse_args().only or GROUPS:
        GROUPS[name]()


if __name__ == "__main__":
    main()

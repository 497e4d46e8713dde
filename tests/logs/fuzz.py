"""Coverage-guided fuzzing of bmsgen's own parsing. It needs the extra `fuzz`:

    python -m tests.logs.fuzz log|table|model [libFuzzer's options, such as -max_total_time=600]

Any input has to give a sound result or one InputError.
tests/logs/test_bad_input.py holds seeded inputs to the same checks.
"""

import sys
import tempfile
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np


@contextmanager
def _sound_or_refused(path):
    from bmsgen import BmsgenWarning, InputError

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", BmsgenWarning)
        try:
            yield
        except InputError as error:
            message = str(error)
        else:
            return
    assert message.startswith(f"{path}: "), message
    assert message.isprintable(), message
    assert len(message) < 3000, message


def check_log(path):
    import json

    import bmsgen
    from bmsgen.cli.logs import facts_of
    from bmsgen.logs.reader import read

    with _sound_or_refused(path):
        reading = read(path, {})
        log = reading.log
        assert all(np.isfinite(each).all() for each in (log.voltage_V, log.temperature_C) if each is not None)
        assert np.isfinite(log.charge_Ah).all()
        assert log.step_s.min() >= 0 < log.duration_s
        json.dumps(facts_of(reading), allow_nan=False)
        bmsgen.read_charges(path)


def check_table(path):
    import bmsgen

    with _sound_or_refused(path):
        assert np.isfinite(bmsgen.read_ocv(path).ocv_V).all()
    with _sound_or_refused(path):
        assert all(0 < capacity_Ah < np.inf for capacity_Ah in bmsgen.read_capacities(path).values())


def check_model(path):
    from bmsgen.model.store import load_any_model, model_text

    with _sound_or_refused(path):
        assert model_text(load_any_model(path))


def seeds(target):
    from tests.logs import cyclers

    if target == "model":
        return [path.read_bytes() for path in sorted((Path(__file__).parents[1] / "stored").glob("*-v1*.json"))]
    if target == "table":
        return [
            b"SOC (%);OCV [mV];dOCV/dT\n0;3000;0\n30;3600,5;0\n60;3800;0\n100;4200;0,0001\n",
            b'cell,cycle,capacity_Ah\n"a, b",1,2.5\n"a, b",2,2400 mAh\n',
            cyclers.clean().encode(),
        ]
    return [cyclers.clean().encode(), *(cyclers.as_bytes(make()[1]) for make in cyclers.EXPORTS.values())]


CHECKS = {"log": check_log, "table": check_table, "model": check_model}


def main():
    import atheris

    with atheris.instrument_imports(include=["bmsgen"], enable_loader_override=False):
        import bmsgen.cli.logs
        import bmsgen.identify.anchors
        import bmsgen.logs.ocv
        import bmsgen.logs.reader
        import bmsgen.model.store  # noqa: F401

    target, *options = sys.argv[1:]
    with tempfile.TemporaryDirectory() as folder:
        path, corpus = Path(folder, "input"), Path(folder, "corpus")
        corpus.mkdir()
        for number, seed in enumerate(seeds(target)):
            (corpus / str(number)).write_bytes(seed)

        def run(data):
            path.write_bytes(data)
            CHECKS[target](path)

        atheris.Setup([sys.argv[0], str(corpus), "-timeout=20", *options], run)
        atheris.Fuzz()


if __name__ == "__main__":
    main()

"""Short forms of the two long checks of the C: benchmarks/firmware/decade.py and tests/c_runtime/fuzz_firmware.py."""

import re

from benchmarks.firmware.decade import live
from tests.c_runtime import fuzz_firmware
from tests.support import C_SOURCES, tool


def test_ten_weeks_at_1_hz_bring_no_trap_drift_or_stuck_filter(soh_firmware):
    spans = live(soh_firmware, spans=3, days=24, fade=0.03, growth=0.07)
    assert spans[-1].steps_so_far == 72 * 86400
    for span in spans:
        assert span.faults == 0
        assert span.soc_worst < 0.005
        assert span.outside_3_sigma < 0.01
        assert span.soc_rms < 1.5 * spans[0].soc_rms
        assert 0 < span.recovery_s < 2 * 3600
        assert span.overconfident_s < 3600
        assert span.offset_rms_A < 0.001
        assert span.soh_updates > 5
        assert max(span.soh_worst, span.resistance_worst) < 0.015


def test_a_seeded_fuzz_of_every_function_breaks_no_promise_and_trips_no_sanitizer(tmp_path):
    tool("clang")
    firmware = fuzz_firmware.FIRMWARE["with SOH"]()
    declared = set(re.findall(r"^\w.*?\b(cell_\w+)\(", firmware.files["cell.h"], re.MULTILINE))
    driver = (C_SOURCES / "fuzz_api.c").read_text()
    called = {
        name for kind in ("estimator", "soh") for name in re.findall(r"(cell_\w+)\(", driver.replace("##kind##", kind))
    }
    assert len(declared) > 30
    assert declared - called == set()

    fuzz_firmware.build(firmware, tmp_path)
    result = fuzz_firmware.fuzz(tmp_path, "-seed=1", "-runs=10000", capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr[-4000:]
    assert "Done 10000 runs" in result.stderr

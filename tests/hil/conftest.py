from contextlib import suppress

import pytest

from bmsgen.hil import verify
from bmsgen.hil.checks.findings import Judge


@pytest.fixture
def stop_at_failure(monkeypatch):
    """Call it to have `verify` end after the first profile that fails a function of that name, or any."""
    judge_everything, finish = verify.judge_everything, Judge.finish

    def arrange(function=None, pace=1):
        def finish_or_stop(judge, *arguments):
            finish(judge, *arguments)
            if any(function in (None, each.function) and not each.passed for each in judge.findings):
                raise StopIteration

        def judge_until_found(*arguments):
            with suppress(StopIteration):
                judge_everything(*arguments, pace=pace)

        monkeypatch.setattr(Judge, "finish", finish_or_stop)
        monkeypatch.setattr(verify, "judge_everything", judge_until_found)

    return arrange

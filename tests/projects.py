"""Project files, and ways to run bmsgen on them."""

import os
import shlex
import sys

from tests.support import ROOT, SHORT_PACE

HEAD = 'format = "bmsgen-project"\nversion = 1\n'


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new))


def with_bmsgen_on_the_path(folder):
    """An environment whose `bmsgen` is this checkout's, with the short profiles of the fixture of that name."""
    program = (
        "import functools, bmsgen.cli, bmsgen.hil.verify as v;"
        f"v.judge_everything = functools.partial(v.judge_everything, pace={SHORT_PACE});"
        "bmsgen.cli.main(prog_name='bmsgen')"
    )
    folder.mkdir()
    (folder / "bmsgen").write_text(f'#!/bin/sh\nexec {shlex.join([sys.executable, "-c", program])} "$@"\n')
    (folder / "bmsgen").chmod(0o755)
    return os.environ | {"PATH": f"{folder}{os.pathsep}{os.environ['PATH']}", "PYTHONPATH": str(ROOT)}

import re

from bmsgen.project.file import open_project
from tests.projects import with_bmsgen_on_the_path
from tests.support import ROOT, run, tool


def test_the_tutorials_commands_run_and_print_what_it_says(tmp_path):
    for name in ("cmake", "arm-none-eabi-gcc", "qemu-system-arm"):
        tool(name)
    environment, folder, printed = with_bmsgen_on_the_path(tmp_path / "bin"), tmp_path / "my gauge", []
    folder.mkdir()
    text = (ROOT / "docs" / "guide" / "tutorial.md").read_text()
    for name, language, block in re.findall(r"(?:^`(\S+)`:\n\n)?```(\w+)\n(.*?)```", text, re.DOTALL | re.MULTILINE):
        if name == "bmsgen.toml":
            started = open_project(folder).settings
            (folder / name).write_text(block, encoding="utf-8")
            edited = open_project(folder).settings
            assert (started.logs, started.check_logs) == (edited.logs, edited.check_logs)
        elif name:
            (folder / name).write_text(block, encoding="utf-8")
        elif language == "sh":
            result = run("bash", "-ec", block, cwd=folder, env=environment)
            printed.append(result.stderr + result.stdout)
        else:
            assert printed[-1].endswith(block)
    _, _, built, compiled, _, checked = printed
    assert re.search(r"check.csv +0.50\d? mV +2 mV +ok", built)
    assert "PASSED" in built
    assert "cell.json is up to date" in compiled, "the firmware's build should take the model that was reviewed"
    report = (folder / "generated/report.html").read_text("utf-8")
    assert "Repeat the test at 0\N{NO-BREAK SPACE}°C and at 45" in report
    flash = re.search(r"cortex-m0: ([\d,]+) B of flash", built)[1]
    assert f">{flash}<" in report.partition('id="footprint"')[2]
    assert (folder / "cell.o").read_bytes()[18] == 40  # ELF's number for Arm.
    assert checked == "generated is up to date\n"

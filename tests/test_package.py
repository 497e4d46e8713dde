import ast
import re

import pytest

import bmsgen
from bmsgen.identify.methods import PACKAGES
from tests.support import ROOT

PIPELINE = """logs model simulation synthetic identify gauge soh quantise emit hil comparison export budget batch plots
report project cli""".split()


def test_every_public_name_loads_and_is_in_the_manual():
    manual = (ROOT / "docs" / "reference" / "python.md").read_text()
    for name in set(bmsgen.__all__) - {"__version__"}:
        assert getattr(bmsgen, name).__name__ == name
        assert f"`{name}" in manual


def test_imports_run_one_way_along_the_pipeline():
    rank = {stage: number for number, stage in enumerate(PIPELINE)}
    for path in (ROOT / "bmsgen").rglob("*.py"):
        stage = path.relative_to(ROOT / "bmsgen").parts[0].removesuffix(".py")
        modules = [node.module for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)]
        for module in (module for module in modules if module.startswith("bmsgen.") and not stage.startswith("__")):
            assert rank.get(module.split(".")[1], -1) <= rank.get(stage, -1), f"{path} imports {module}"


def test_a_stage_of_the_log_reader_imports_no_later_stage():
    allowed = {"log", "notes", "scans", "sign"}
    for stage in ("formats", "columns", "repair"):
        allowed.add(stage)
        for path in (ROOT / "bmsgen" / "logs" / stage).glob("*.py"):
            assert set(re.findall(r"from bmsgen\.logs\.(\w+)", path.read_text())) <= allowed, path


def test_a_method_imports_from_common_and_from_no_other_part_of_identify():
    folder = ROOT / "bmsgen" / "identify"
    assert {path.parent.name for path in folder.glob("*/__init__.py")} == {"common", *PACKAGES.values()}
    for path in folder.glob("*/**/*.py"):
        imported = set(re.findall(r"bmsgen\.identify(?:\.| import )(\w+)", path.read_text()))
        assert imported <= {"common", path.relative_to(folder).parts[0]}, path


def test_each_algorithm_of_the_runtime_has_its_float_specification_under_the_same_name():
    headers = {path.stem.removeprefix("bmsgen_") for path in (ROOT / "c_runtime").glob("*.h")}
    modules = {path.stem for path in (ROOT / "bmsgen" / "gauge").glob("*.py")}
    assert headers - modules == {"config", "fixed", "float16", "float31", "functions", "table"}
    assert modules - headers == {"__init__", "interface", "settings"}


def test_every_link_in_the_manual_leads_somewhere_and_every_page_is_in_the_readme():
    def anchors(page):
        headings = re.findall(r"^#+ (.+)", page.read_text(), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}

    pages = list((ROOT / "docs").rglob("*.md"))
    readme = (ROOT / "README.md").read_text()
    assert [page.name for page in pages if f"({page.relative_to(ROOT).as_posix()})" not in readme] == []
    for page in [ROOT / "README.md", ROOT / "firmware_examples" / "README.md", *pages]:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name} links to {path}"
            assert not anchor or anchor in anchors(target), f"{page.name} links to {path}#{anchor}"


def test_every_page_and_test_file_that_the_sources_name_exists():
    folders = "benchmarks bmsgen c_runtime docs firmware_examples templates tests".split()
    sources = [path for folder in folders for path in (ROOT / folder).rglob("*") if "stored" not in path.parts[-4:]]
    for source in (path for path in sources if path.suffix in {".py", ".c", ".h", ".j2", ".md"}):
        for path in re.findall(r"(?<![\w/])(?:docs|tests)/[\w/-]+\.(?:md|py|c)\b", source.read_text()):
            assert (ROOT / path).exists(), f"{source.relative_to(ROOT)} names {path}"


@pytest.mark.filterwarnings("ignore::bmsgen.BmsgenWarning")
@pytest.mark.usefixtures("short_profiles")
def test_the_manuals_python_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "reference" / "python.md").read_text(), re.DOTALL):
        exec(block, scope)
    tests = [function for name, function in scope.items() if name.startswith("test_")]
    assert tests
    for test in tests:
        test()

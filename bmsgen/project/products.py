"""What a project makes of its models: the C, and the exports."""

from collections.abc import Sequence

from bmsgen.emit.firmware import Firmware
from bmsgen.emit.render import generate
from bmsgen.errors import naming
from bmsgen.export.formats import Export, export_formats
from bmsgen.hil.targets.selftest import with_self_test
from bmsgen.model.cell import CellModel
from bmsgen.model.soh import SohModel
from bmsgen.project.file import ProjectFile
from bmsgen.project.models import keywords

_HEADROOM = 1.25  # Over the cell's current limit, as charge past the clamp is lost.


def make_firmware(project: ProjectFile, models: Sequence[CellModel | SohModel]) -> Firmware:
    settings = project.settings
    options = keywords(settings.sensors) | keywords(settings.firmware, "targets", "self_test")
    with naming(project.path):
        firmware, least_A = generate(*models, **options), _HEADROOM * settings.peak_A
        if "max_current_A" not in options and (firmware.max_current_A or least_A) < least_A:
            firmware = generate(*models, **options, max_current_A=least_A)
    return with_self_test(firmware) if settings.firmware.self_test else firmware


def make_exports(project: ProjectFile, firmware: Firmware) -> list[Export]:
    formats = list(dict.fromkeys(project.settings.output.exports))
    return export_formats(firmware.cell, formats, name=firmware.name) if firmware.cell and formats else []


def c_files(firmware: Firmware) -> dict[str, str]:
    """Each file's text, by its path in the output folder."""
    return {f"{firmware.name}/{name}": text for name, text in firmware.files.items()}


def export_files(exports: Sequence[Export]) -> dict[str, str]:
    return {f"exports/{name}": text for export in exports for name, text in export.files.items()}

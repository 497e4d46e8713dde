"""`fit_batch`: find the cells, settle the reference, fit each cell that is not done yet, and write the results."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from bmsgen._version import __version__
from bmsgen.batch import outputs
from bmsgen.batch.folder import HEADER, TABLE, Folder, State, digest, logs_digest
from bmsgen.batch.jobs import Settings, fit_cell, quietly
from bmsgen.batch.pools import Pool, open_pool
from bmsgen.batch.reference import choose_reference
from bmsgen.batch.results import Batch, BatchCell, with_outliers
from bmsgen.batch.sources import Cells, Member, Reader, find_members
from bmsgen.emit.manifest import require_name
from bmsgen.errors import InputError, require_positive, require_soc, warn
from bmsgen.files import PathLike, write_files
from bmsgen.identify.methods import METHODS
from bmsgen.logs.reader import read_log
from bmsgen.model.cell import CellModel

_log = logging.getLogger(__name__)

_MAX_CAPACITY_AH = 1000.0  # Twice this still fits an int32 of microampere-hours.


def fit_batch(
    cells: Cells,
    directory: PathLike,
    *,
    reference: CellModel | None = None,
    capacity_Ah: float | None = None,
    soc0: float | None = None,
    method: str = "auto",
    models: bool = True,
    name: str = "lot",
    workers: int | None = None,
    scheduler: str | None = None,
    read: Reader = read_log,
) -> Batch:
    """Each cell's capacity and resistance against a reference model and, with `models`, a model of its own.

    `cells` is a folder, a list of files and folders, or a dict from each cell's name to its logs or their paths,
    which `read` opens. Without a `reference`, a typical cell is fitted for one, with `capacity_Ah` as its capacity.
    `soc0` is where every log starts; without it, each start is fitted.

    The work goes to `workers` processes (by default one for each core), or to the Dask cluster whose address is
    `scheduler`. A cell that fails does not stop the rest. Results are stored in `directory` as they come, and a rerun
    fits only the cells that failed, changed or are new. `name` prefixes the symbols of the C header there.
    """
    settings = Settings(
        capacity_Ah=capacity_Ah and float(capacity_Ah), soc0=soc0 and float(soc0), method=method, models=models
    )
    _check(settings, reference, workers, scheduler)
    require_name(name)
    members = find_members(cells, Path(directory))
    folder = Folder(Path(directory), [path for member in members for path in member.paths])
    with open_pool(workers, scheduler, len(members)) as pool:
        model = _settle_reference(reference, members, read, settings, pool, folder)
        results, resumed = _fit_cells(members, read, model, settings, pool, folder)
    if all(cell.error for cell in results):
        raise InputError(f"no cell could be matched to the reference. For one, {results[0].error}")
    batch = Batch(reference=model, reference_cell=folder.state.cell, cells=with_outliers(results), resumed=resumed)
    write_files(
        {folder.path / TABLE: outputs.table_text(batch), folder.path / HEADER: outputs.header_text(batch, name)}
    )
    return batch


def _check(settings: Settings, reference: CellModel | None, workers: int | None, scheduler: str | None) -> None:
    if settings.method not in METHODS:
        raise InputError(f"there is no method {settings.method!r}. Choose from: {', '.join(METHODS)}.")
    if settings.capacity_Ah is not None:
        require_positive(settings.capacity_Ah, "the capacity in Ah (--capacity)")
        if reference:
            raise InputError("the reference model has its own capacity. Give --reference or --capacity, not both.")
    if settings.soc0 is not None:
        require_soc(settings.soc0)
    if workers is not None and workers < 1:
        raise InputError(f"--workers is {workers}; give 1 or more.")
    if workers is not None and scheduler is not None:
        raise InputError("a cluster has its own workers. Give --workers or --scheduler, not both.")


def _settle_reference(
    given: CellModel | None, members: Sequence[Member], read: Reader, settings: Settings, pool: Pool, folder: Folder
) -> CellModel:
    """The given reference, else an earlier run's, so that figures stay comparable between runs, else a new fit."""
    model, state = given, State()
    settings_sha256 = digest(settings.capacity_Ah, settings.soc0, settings.method)
    if not model and folder.state.settings_sha256 == settings_sha256 and not _changed(folder.state, members, read):
        model, state = folder.earlier_reference(), folder.state
    if not model:
        name, logs, model = choose_reference(members, read, settings, pool)
        state = State(cell=name, logs_sha256=logs_digest(logs), settings_sha256=settings_sha256)
        for assumption in model.provenance.assumptions if model.provenance else ():
            warn(f"for the reference, {assumption}")
    if model.capacity_Ah > _MAX_CAPACITY_AH:
        raise InputError(
            f"the reference has {model.capacity_Ah:g} Ah, over {_MAX_CAPACITY_AH:g}. Give one cell's, in Ah."
        )
    folder.save_reference(model, state)
    return model


def _changed(state: State, members: Sequence[Member], read: Reader) -> bool:
    """The cell behind the reference now has other logs."""
    try:
        with quietly():
            return any(logs_digest(each.logs(read)) != state.logs_sha256 for each in members if each.name == state.cell)
    except Exception:  # That cell's own turn will report it.
        return False


def _fit_cells(
    members: Sequence[Member], read: Reader, reference: CellModel, settings: Settings, pool: Pool, folder: Folder
) -> tuple[list[BatchCell], int]:
    done: dict[str, BatchCell] = {}
    resumed: list[str] = []

    def finish(cell: BatchCell) -> None:
        done[cell.name] = cell
        result = "failed" if cell.error else f"{cell.capacity_Ah:.4g} Ah, {cell.resistance_ratio:.3f} of the resistance"
        _log.info("%d of %d, %s: %s", len(done), len(members), cell.name, result)

    def jobs() -> Iterator[tuple[tuple[str, str, list[str]], Callable[[], BatchCell]]]:
        for member in members:
            try:
                with quietly() as notes:
                    logs = member.logs(read)
            except Exception as error:
                finish(_failed(member.name, error))
                continue
            key = digest(__version__, logs_digest(logs), folder.state.model_sha256, settings)
            if earlier := folder.earlier(member.name, key):
                done[member.name] = earlier
                resumed.append(member.name)
            else:
                yield (member.name, key, notes), partial(fit_cell, member.name, logs, reference, settings)

    for (name, key, notes), outcome in pool.run(jobs()):
        if isinstance(outcome, Exception):
            finish(_failed(name, outcome))
        else:
            folder.save(cell := replace(outcome, notes=(*notes, *outcome.notes)), key)
            finish(cell)
    return [done[member.name] for member in members], len(resumed)


def _failed(name: str, error: Exception) -> BatchCell:
    return BatchCell(
        name=name, error=str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    )

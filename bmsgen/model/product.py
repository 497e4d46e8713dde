"""From one cell on the test rig to what a product's sensors see: cells in parallel, behind a series resistance."""

from dataclasses import replace
from typing import TypeVar

from bmsgen.model.cell import AsinhInput, Branch, CellModel
from bmsgen.model.soh import SohModel, WindowModel
from bmsgen.model.spline import Spline

W = TypeVar("W", bound=WindowModel)


def cell_in_parallel(cell: CellModel, count: int) -> CellModel:
    """Equal cells share the current equally, so the same voltages come from `count` times the current."""
    if count == 1:
        return cell

    def shared(spline: Spline) -> Spline:
        return replace(spline, control_points=tuple(point / count for point in spline.control_points))

    def branch(own: Branch) -> Branch:
        inputs = (AsinhInput(each.gain_V, shared(each.alpha_per_A)) for each in own.asinh_inputs)
        return Branch(shared(own.r_ohm), own.tau_s, inputs)

    coverage = cell.coverage
    return replace(
        cell,
        capacity_Ah=count * cell.capacity_Ah,
        r0_ohm=shared(cell.r0_ohm),
        branches=tuple(map(branch, cell.branches)),
        coverage=coverage
        and replace(coverage, current_A=(count * coverage.current_A[0], count * coverage.current_A[1])),
    )


def soh_in_product(soh: SohModel, count: int, series_resistance_ohm: float) -> SohModel:
    """The monitor reads voltages as at the calibration's current, so the series resistance just raises its triggers."""
    if count == 1 and not series_resistance_ohm:
        return soh
    conditions = soh.conditions
    current_A = count * conditions.current_A

    def scaled(model: W) -> W:
        window, basis = model.window, model.basis
        return replace(
            model,
            window=replace(
                window,
                trigger_V=window.trigger_V + series_resistance_ohm * current_A,
                width_Ah=count * window.width_Ah,
                lead_Ah=window.lead_Ah and count * window.lead_Ah,
            ),
            basis=replace(
                basis,
                support_Ah=tuple(count * each for each in basis.support_Ah),
                kernel_width_Ah=count * basis.kernel_width_Ah,
            ),
        )

    return replace(
        scaled(replace(soh, later_windows=())),
        nominal_Ah=count * soh.nominal_Ah,
        conditions=replace(conditions, current_A=current_A, lead_Ah=count * conditions.lead_Ah),
        later_windows=tuple(map(scaled, soh.later_windows)),
    )

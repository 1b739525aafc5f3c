"""newtori export"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from newtori.checks import whole
from newtori.cli import outputs, report
from newtori.cli.arguments import EXPORT_FORMATS
from newtori.errors import InputError, Undefined
from newtori.files import export
from newtori.grid.memory import shortage
from newtori.grid.team import Team
from newtori.linear import backend
from newtori.plots import coordinates, sheets
from newtori.plots.mesh import RETURN_TIME, Mesh, mesh_of, require_flow, sketch
from newtori.torus import Torus


def command(arguments: argparse.Namespace, team: Team) -> int:
    if arguments.manifold or arguments.time is not None:
        backend.start([])  # they may have to be computed, and every rank must start PETSc
    team.lead(lambda: _export(arguments))
    return 0


def _export(arguments: argparse.Namespace) -> None:
    output, form = outputs.destination(arguments, EXPORT_FORMATS)
    if arguments.coordinates and form != "vtk":
        raise InputError(f"--coordinates places the points of a VTK mesh; {form.upper()} holds every coordinate")
    torus = outputs.open_alone(arguments)
    sheets.require_time(arguments.time, arguments.section, arguments.orbits)
    if arguments.manifold or arguments.time is not None:
        _export_manifold(arguments, torus, output, form)
        return print(output, flush=True)
    if form == "vtk" and len(torus.grid) + (arguments.flow is not None) > 3:
        raise InputError("a VTK mesh has three axes at most, and this torus has more. Export it as NPZ or CSV")
    has_phases = arguments.flow is not None and not torus.whole
    mesh = _flow_mesh(torus, whole("--flow", arguments.flow, 4)) if has_phases else mesh_of(torus)
    if form == "csv":
        export.write_csv(output, mesh.values)
    elif form == "npz":
        export.write_npz(output, _arrays(torus, mesh))
    else:
        words = coordinates.listed(arguments.coordinates)
        names = coordinates.chosen(mesh, torus.system, words, 2 if len(mesh.axes) == 1 else 3)
        values = mesh.closed().values
        title = f"newtori torus in ({', '.join(names)}): {torus.status}, error {torus.error:.1e}"
        export.write_vtk(output, title, [values[name] for name in names], values)
    print(output, flush=True)


def _export_manifold(arguments: argparse.Namespace, torus: Torus, output: Path, form: str) -> None:
    found = outputs.manifold_of(torus, arguments.manifold or "unstable", arguments.result)
    if arguments.time is None:
        values = sheets.of_series(found)
    else:
        values = sheets.of_orbits(found, arguments.time, outputs.section_of(arguments.section, torus), arguments.orbits)
    if form == "csv":
        return export.write_csv(output, values)
    if form == "npz":
        return export.write_npz(output, values | {"coefficients": found.coefficients} | report.of_manifold(found))
    system, words = torus.system, coordinates.listed(arguments.coordinates)
    names = system.coordinate_names()[:3]
    if words or (system.dimension > 3 and not system.positions):
        names = coordinates.chosen(mesh_of(sketch(found.torus, 16)), system, words, 3)
    position = sheets.columns(values, names)
    title = f"newtori {found.name} manifold in ({', '.join(names)}): error {found.error:.1e}"
    is_grid = arguments.time is None and len(found.torus.grid) < 3
    return (export.write_vtk if is_grid else export.write_vtk_lines)(output, title, position, values)


def _flow_mesh(torus: Torus, phases: int) -> Mesh:
    require_flow(torus)
    if lack := shortage(Team(None), 24.0 * torus.system.dimension * torus._state.layout.size * phases):
        raise InputError(f"--flow {phases} is too many: {lack}")
    try:
        return mesh_of(torus, phases)
    except Undefined as reason:
        raise InputError(f"cannot follow the flow from this torus: {reason}") from None


def _arrays(torus: Torus, mesh: Mesh) -> dict[str, Any]:
    arrays = {
        "points": np.array([mesh.values[name] for name in mesh.state]),
        "names": mesh.state,
        "shift": torus.shift,
        "winding": np.array([mesh.turns[name] for name in mesh.state]),
        "frequencies": torus.frequencies if torus._record.has_frequencies else None,
        "return_time": mesh.values.get(RETURN_TIME),
        "energy": torus.energy,
        "exponents": torus.exponents,
        "multipliers": torus.multipliers,
        "status": torus.status,
        "error": torus.error,
    }
    arrays |= {f"parameters.{name}": value for name, value in torus.parameters.items()}
    return {name: value for name, value in arrays.items() if value is not None}

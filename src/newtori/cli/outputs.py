"""The commands that turn results into another file: plot, export and connect."""

import argparse
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from newtori import views
from newtori.checks import spelt, whole
from newtori.cli import cases, report
from newtori.cli.arguments import EXPORT_FORMATS, PICTURE_FORMATS
from newtori.errors import InputError, NoTorus, Undefined, unknown_name
from newtori.expression import evaluate
from newtori.files import atomic
from newtori.files.export import write_csv, write_npz, write_vtk, write_vtk_lines
from newtori.grid import Team
from newtori.grid.memory import shortage
from newtori.linear import backend
from newtori.log import log
from newtori.manifold import Manifold, connections
from newtori.plots import coordinates, kinds, sheets
from newtori.plots.canvas import Canvas, Choices
from newtori.plots.mesh import RETURN_TIME, Mesh, has_equations, mesh_of, require_flow, sketch
from newtori.torus import Torus


def plot(arguments: argparse.Namespace, team: Team) -> None:
    if (arguments.kind or "").lower() in ("multipliers", "manifold") or arguments.manifold or arguments.time:
        backend.start([])  # they may have to be computed, and every rank must start PETSc
    team.lead(lambda: _plot(arguments))


def _plot(arguments: argparse.Namespace) -> None:
    tag = f"-{arguments.kind}" if arguments.kind in kinds.KINDS else ""
    output, form = _destination(arguments, PICTURE_FORMATS, tag)
    dpi = whole("--dpi", arguments.dpi, 20, 1200)
    source = arguments.result if arguments.result.is_dir() else _open_alone(arguments)
    section = _section_of(arguments.section, source) if isinstance(source, Torus) else arguments.section
    given: dict[str, Any] = {field.name: getattr(arguments, field.name) for field in fields(Choices)}
    given["section"] = section
    choices = Choices(**given)
    is_default = not (arguments.kind or choices.coordinates)
    if is_default and isinstance(source, Torus) and not (has_equations(source) or source._record.manifolds):
        better = kinds.best_kind(source)
        if source.power > 1 and not source.whole:
            log.info("drawing one torus of a chain of %d. --run-model runs its model file, and gives all", source.power)
        if better not in ("projection", "field") and "file" in source._record.source.tables.get("system", {}):
            log.info("drawing the torus alone. --run-model runs its model file, and gives the %s picture", better)

    from matplotlib.figure import Figure  # without pyplot, no backend is chosen and no screen is sought

    canvas = Canvas(Figure)
    kinds.draw(source, arguments.kind, canvas, choices)
    if arguments.title is not None:
        canvas.title(arguments.title)
    with atomic.replacing(output) as file:
        canvas.ax.figure.savefig(file, format=form, dpi=dpi)
    print(output, flush=True)


def export(arguments: argparse.Namespace, team: Team) -> None:
    if arguments.manifold or arguments.time is not None:
        backend.start([])  # they may have to be computed, and every rank must start PETSc
    team.lead(lambda: _export(arguments))


def _export(arguments: argparse.Namespace) -> None:
    output, form = _destination(arguments, EXPORT_FORMATS)
    if arguments.coordinates and form != "vtk":
        raise InputError(f"--coordinates places the points of a VTK mesh; {form.upper()} holds every coordinate")
    torus = _open_alone(arguments)
    sheets.require_time(arguments.time, arguments.section, arguments.orbits)
    if arguments.manifold or arguments.time is not None:
        _export_manifold(arguments, torus, output, form)
    else:
        _export_torus(arguments, torus, output, form)
    print(output, flush=True)


def _export_torus(arguments: argparse.Namespace, torus: Torus, output: Path, form: str) -> None:
    if form == "vtk" and len(torus.grid) + (arguments.flow is not None) > 3:
        raise InputError("a VTK mesh has three axes at most, and this torus has more. Export it as NPZ or CSV")
    has_phases = arguments.flow is not None and not torus.whole
    mesh = _flow_mesh(torus, whole("--flow", arguments.flow, 4)) if has_phases else mesh_of(torus)
    if form == "csv":
        write_csv(output, mesh.values)
    elif form == "npz":
        write_npz(output, _arrays(torus, mesh))
    else:
        words = coordinates.listed(arguments.coordinates)
        names = coordinates.chosen(mesh, torus.system, words, 2 if len(mesh.axes) == 1 else 3)
        values = mesh.closed().values
        title = f"newtori torus in ({', '.join(names)}): {torus.status}, error {torus.error:.1e}"
        write_vtk(output, title, [values[name] for name in names], values)


def _export_manifold(arguments: argparse.Namespace, torus: Torus, output: Path, form: str) -> None:
    found = _manifold_of(torus, arguments.manifold or "unstable", arguments.result)
    if arguments.time is None:
        values = sheets.of_series(found)
    else:
        values = sheets.of_orbits(found, arguments.time, _section_of(arguments.section, torus), arguments.orbits)
    if form == "csv":
        return write_csv(output, values)
    if form == "npz":
        facts = {"coefficients": found.coefficients} | report.of_manifold(found)
        return write_npz(output, values | {torus._column(name): fact for name, fact in facts.items()})
    system, words = torus.system, coordinates.listed(arguments.coordinates)
    names = system.coordinate_names()[:3]
    if words or (system.model.dimension > 3 and not system.positions):
        names = coordinates.chosen(mesh_of(sketch(found.torus, 16)), system, words, 3)
    position = sheets.columns(values, names)
    title = f"newtori {found.name} manifold in ({', '.join(names)}): error {found.error:.1e}"
    is_grid = arguments.time is None and len(found.torus.grid) < 3
    return (write_vtk if is_grid else write_vtk_lines)(output, title, position, values)


def _flow_mesh(torus: Torus, phases: int) -> Mesh:
    require_flow(torus)
    if lack := shortage(Team(None), 24.0 * torus.system.model.dimension * torus._state.layout.size * phases):
        raise InputError(f"--flow {phases} is too many: {lack}")
    try:
        return mesh_of(torus, phases)
    except Undefined as reason:
        raise InputError(f"cannot follow the flow from this torus: {reason}") from None


def _arrays(torus: Torus, mesh: Mesh) -> dict[str, Any]:
    """The entries of an NPZ file."""
    arrays: dict[str, Any] = {
        "points": np.array([mesh.values[name] for name in mesh.state]),
        "names": mesh.state,
        "winding": np.array([mesh.turns[name] for name in mesh.state]),
    }
    arrays |= {RETURN_TIME: mesh.values[name]} if (name := torus._column(RETURN_TIME)) in mesh.values else {}
    facts = views.facts(torus, "shift", "frequencies", "energy", "exponents", "exponent_errors", "multipliers")
    facts |= views.facts(torus, "status", "error") | ({"drifts": torus.drifts} if len(torus.drifts) else {})
    return arrays | facts | views.flat_parameters(torus)


def connect(arguments: argparse.Namespace, team: Team) -> None:
    if arguments.output.suffix.lower() != ".csv":
        raise InputError(f"the orbits are written as a table: end the name {arguments.output} in .csv")
    team.lead(lambda: atomic.require_writable(arguments.output))
    paths = {"unstable": arguments.result, "stable": arguments.target or arguments.result}
    distinct = dict.fromkeys(paths.values())
    tori = {path: cases.open_result(path, team, arguments.model, needs_model=True) for path in distinct}
    ends = [_manifold_of(tori[path], name, path) for name, path in paths.items()]
    section, names = _section_of(arguments.section, ends[0].torus), ends[0].torus.system.coordinate_names()
    found = connections(ends[0], ends[1], arguments.time, section=section, orbits=arguments.orbits or 1024)
    if not found:
        raise NoTorus("no-connection", f"the manifolds were not seen to meet within a time of {arguments.time:g} each")
    orbit, time = map(ends[0].torus._column, ("orbit", "time"))
    columns = {orbit: np.concatenate([np.full(len(each.times), number) for number, each in enumerate(found)])}
    columns[time] = np.concatenate([each.times for each in found])
    columns |= dict(zip(names, np.hstack([each.points for each in found]), strict=True))
    team.lead(lambda: write_csv(arguments.output, columns))
    facts = {"connections": len(found), "times": [np.ptp(each.times) for each in found]}
    report.show(team, facts | {"errors": [each.error for each in found], "file": str(arguments.output)}, arguments.json)


def _open_alone(arguments: argparse.Namespace) -> Torus:
    """The whole result on this rank. Its model file runs only if a flag asks for that."""
    torus = cases.open_result(arguments.result, Team(None), arguments.model, needs_model=arguments.run_model)
    if torus.status != "converged":
        log.warning("%s is not a converged torus: its status is %s", arguments.result, torus.status)
    return torus


def _destination(arguments: argparse.Namespace, formats: Sequence[str], tag: str = "") -> tuple[Path, str]:
    """The file to write and its format, which is the first of `formats` unless the arguments name another."""
    source, output = arguments.result, arguments.output
    if output is None:
        stem = source.resolve().name if source.is_dir() else source.stem
        output = Path(f"{stem}{tag}.{arguments.format or formats[0]}")
    atomic.require_writable(output)
    if output.exists() and source.exists() and output.samefile(source):
        raise InputError(f"the output {output} is the result itself. Name another file with -o")
    suffix = output.suffix[1:].lower()
    if arguments.format and suffix != arguments.format and suffix in (*formats, "h5"):
        raise InputError(f"--format {arguments.format} disagrees with the name {output}")
    if (form := arguments.format or suffix) not in formats:
        raise InputError(f"cannot tell a format from the name {output}: end it in .{', .'.join(formats)}")
    return output, form


def _manifold_of(torus: Torus, name: str, path: Path) -> Manifold:
    """One that the result holds, or else that its equations give now."""
    if not (torus._solved._record.manifolds or has_equations(torus)):
        raise InputError(f"{path} holds no manifolds; add them with `newtori manifold`")
    if name not in (found := torus.manifolds()):
        raise InputError(f"{path} has no {name} manifold")
    return found[name]


def _section_of(words: Sequence[str] | None, torus: Torus) -> dict[str, Any] | None:
    """From --section COORDINATE VALUE [DIRECTION]."""
    if words is None:
        return None
    if len(words) not in (2, 3):
        raise InputError("--section takes a coordinate, a value, and perhaps up or down")
    names = torus.system.coordinate_names()
    word = spelt(words[0], names)
    if word not in names and not (word.isdecimal() and len(word) < 10):
        raise unknown_name("coordinate", words[0], names)
    row = names.index(word) if word in names else int(word)
    return {"coordinate": row, "value": evaluate(words[1], torus.parameters), "direction": (*words[2:], "up")[0]}

"""newtori solve"""

import argparse
import tempfile
from contextlib import suppress
from pathlib import Path

from newtori import interruption
from newtori.api.records import with_system
from newtori.cli import cases, report
from newtori.cli.progress import Progress
from newtori.errors import InputError, NoTorus
from newtori.files import atomic, result
from newtori.grid import Team
from newtori.log import log
from newtori.models import System
from newtori.torus import Torus


def command(arguments: argparse.Namespace, team: Team) -> int:
    source, system = cases.open_case(arguments, team)
    output = arguments.output or Path(f"{arguments.case.stem}.h5")
    exists = team.lead(lambda: _check_output(output, arguments.case))
    earlier = cases.reopen(output, team, source, output) if arguments.resume and exists else None
    keeps_old = not (arguments.force or earlier)
    with interruption.watch():
        try:
            done = earlier if earlier and _is_solved(earlier, system) else None
            torus = done or cases.solve_case(source, system, team, Progress(arguments), earlier)
        except NoTorus as failure:
            facts = {"status": failure.status, "detail": failure.detail, "advice": failure.advice}
            if failure.torus:
                _save(failure.torus, output, keeps_old, team)
                log.info("the best iterate is in %s", output)
                facts = report.summary(failure.torus) | facts
            if arguments.json:
                report.show(team, facts, as_json=True)
            raise
        if torus is not earlier:
            _save(torus, output, keeps_old, team)
    report.show(team, report.summary(torus) | {"file": str(output)}, arguments.json)
    if torus.status != "converged":
        log.warning("only the paper's test has passed, which proves no torus; the error is %.1e", torus.error)
    return int(torus.status != "converged")


def _is_solved(earlier: Torus, system: System) -> bool:
    """The text of the model is unchanged, but a file that it reads may not be."""
    if earlier.status != "converged":
        return False
    if not (fits := Torus(with_system(earlier._record, system))._solved._fits_model()):
        log.warning("the stored torus no longer solves the model, so it is solved again")
    return fits


def _check_output(output: Path, case: Path) -> bool:
    atomic.require_writable(output)
    if output.exists() and output.samefile(case):
        raise InputError(f"the output {output} is the case file itself")
    return _holds_something(output)


def _holds_something(path: Path) -> bool:
    return path.exists() and path.stat().st_size > 0


def _save(torus: Torus, output: Path, keeps_old: bool, team: Team) -> None:
    """With `keeps_old`, an earlier file gets a spare name. If writing fails, it tries the temporary directory."""
    spare = team.lead(lambda: atomic.spare_name(output) if keeps_old and _holds_something(output) else None)
    try:
        result.write(output, torus._record, spare)
    except InputError as error:
        rescue = _rescued(torus, output.name, team)
        raise InputError(f"{error}. The result is in {rescue} instead" if rescue else error) from None
    if spare:
        log.warning("%s existed, and is kept as %s", output, spare)


def _rescued(torus: Torus, name: str, team: Team) -> Path | None:
    """Where the torus has been saved in the temporary directory, if there is room."""
    with suppress(OSError):
        folder = Path(team.lead(lambda: tempfile.mkdtemp(prefix="newtori-")))
        try:
            torus.save(folder / name)
            return folder / name
        except InputError:
            team.lead(folder.rmdir)
    return None

"""`inbounds check`."""

from pathlib import Path
from typing import Any

import click

from inbounds.cli import study_file
from inbounds.cli.console import say
from inbounds.cli.options import given_option, pairs
from inbounds.cli.problem_options import read_examples_or_space
from inbounds.errors import InboundsError

SHOWN_LINES, SHOWN_LOG = 200, 15


def _show(title: str, raw: bytes, lines: slice) -> None:
    from inbounds.files.text import printed_text

    if whole := printed_text(raw).splitlines():
        part = (
            f" ({len(whole[lines])} of {len(whole):,} lines)"
            if len(whole[lines]) < len(whole)
            else ""
        )
        click.echo("\n".join([f"--- {title}{part}", *whole[lines], ""]))


def _show_outputs(outputs: dict[str, Any]) -> None:
    from inbounds.domain.curves import Curve

    for name, value in outputs.items():
        click.echo(
            f"{name}: {value.summary()}" if isinstance(value, Curve) else f"{name} = {value:.9g}"
        )


@click.command()
@study_file.data_argument
@given_option
def check(data: Path, given: tuple[str, ...]) -> None:
    """Call the solver of a study file once, and show the deck, the logs' ends and what was read.

    The call is a rehearsal: it does not go into the run folder, so the deck may still be edited.
    """
    import pandas as pd

    from inbounds.asking.loading import read_cases_file
    from inbounds.asking.problem import Problem
    from inbounds.asking.question import Description, Question, read_aims
    from inbounds.asking.rehearsal import middling_design, rehearse, rehearse_builds, rehearse_cheap
    from inbounds.files.cells import Reading
    from inbounds.running.checker import Checker
    from inbounds.running.solver.solver import ERRORS, PRINTED, Solver, designs_of
    from inbounds.settings import Settings
    from inbounds.trials.curves import note_on_undefined, refuse_bad_axes
    from inbounds.trials.entries import Results
    from inbounds.trials.trials import Trials

    if not (study := study_file.current()) or not (solver := study.solver()):
        raise InboundsError(f"{data} has no [solver]. inbounds init writes a study file with one.")
    flags: dict[str, Any] = {
        "base": None,
        "outputs": (),
        "settings": Settings(),
        "examples": None,
    } | study.flags()
    flags |= {
        "rules": study.rules,
        "given": pairs("--given", given),
    }
    if given and "data" in study.keys:
        raise InboundsError("With a table, check runs one of its rows, and takes no --given.")
    named = [flags.get(name, []) for name in ("minimize", "maximize")]
    aims = read_aims(*named) if any(named) else []
    described = Description(
        read_examples_or_space(data, flags["examples"], Reading(), flags)[0],
        simulate=solver,
        rules=flags["rules"],
        outputs=flags["outputs"],
        cases=read_cases_file(own, say) if isinstance(own := study_file.cases(), Path) else own,
        tolerances=study_file.table("tolerances"),
        uncertain=study_file.table("uncertain"),
        correlations=study_file.table("correlations"),
    )
    problem = Problem.read(described, Question("check", aims=aims, given=flags["given"]), None)
    rehearse(problem := problem.to_search())
    if problem.variation.scatter:
        rehearse_builds(problem)
    if inputs := problem.variation.describe_inputs(problem.schema):
        click.echo(inputs)
    row = middling_design(problem)
    design = designs_of(problem.schema.arguments(row)[0])[0]
    click.echo("Design: " + ", ".join(f"{name} = {value}" for name, value in design.items()) + "\n")
    for place, template in solver.templates.items():
        _show(
            place,
            template.filled(design | solver.values).encode(errors="replace"),
            slice(SHOWN_LINES),
        )

    outputs, failure, folder = solver.solve(design, flags.get("timeout"))
    for log in (PRINTED, ERRORS):
        _show(log, (folder / log).read_bytes(), slice(-SHOWN_LOG, None))
    _show_outputs(outputs)
    if failure:
        raise InboundsError(f"{failure.message} The deck and the logs are in {folder}.")
    trials, results = (
        Trials(problem.domain, problem.specification),
        Results.of(pd.DataFrame([outputs])),
    )
    refuse_bad_axes(results)
    trials.record(row, problem.specification.states(row, results), results=results)
    trials.refuse_misreading(row)
    for text, rows in trials.broken(row).items():
        place = trials.tightest_places(text, row[0])
        click.echo(
            f"{'breaks' if rows[0] else 'meets '}  {text}"
            + (f", tightest at {place}" if place else "")
        )
    if note := note_on_undefined(problem.specification, row, results):
        click.echo(note)
    click.echo(f"The call's files are in {folder}.")
    if isinstance(cheap := study.cheap(), Solver):
        rehearse_cheap(problem, Checker(cheap))
        click.echo("\n--- The cheap model, on the same design")
        outputs, failure, folder = cheap.solve(design, flags.get("timeout"))
        _show_outputs(outputs)
        if failure:
            raise InboundsError(f"In the cheap model: {failure.message} Its files are in {folder}.")

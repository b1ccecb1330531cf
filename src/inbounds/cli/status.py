"""`inbounds status`."""

from pathlib import Path
from typing import Any

import click

from inbounds.cli.options import json_option, run_argument


@click.command()
@run_argument
@json_option
def status(run_dir: Path, emit: Any) -> None:
    """Say what a run folder is doing, what it has paid for, and how it stands."""
    from inbounds.reports.status import as_text, status_of, status_verdicts
    from inbounds.trials.activity import Glance, fresh_note

    if figures := fresh_note(run_dir, glance := Glance.at(run_dir)):
        found = status_of(glance, figures)
    else:
        from inbounds.watching import RunReader  # which takes seconds to import

        found = RunReader(run_dir).status(glance)
    emit(as_text(status_verdicts(found)), found)

"""`inbounds cancel`."""

from pathlib import Path
from typing import Any

import click

from inbounds.cli.options import json_option, run_argument
from inbounds.errors import InboundsError
from inbounds.wording import counted


@click.command()
@run_argument
@json_option
def cancel(run_dir: Path, emit: Any) -> None:
    """Cancel the jobs that a run folder has in a queue. The results of those that have ended are kept."""
    from inbounds.running.queue.runner import cancel_jobs
    from inbounds.trials.activity import LEDGER
    from inbounds.trials.lock import is_in_use

    if not (run_dir / LEDGER).is_file():
        raise InboundsError(f"{run_dir} is not a run folder: it has no ledger.")
    if is_in_use(run_dir / LEDGER):
        raise InboundsError(f"A run has {run_dir}, and would submit its jobs again. Stop it first.")
    count = cancel_jobs(run_dir.absolute())
    emit(f"Cancelled {counted(count, 'job')}.", {"cancelled": count})

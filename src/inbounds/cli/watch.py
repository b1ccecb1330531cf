"""`inbounds watch`."""

import time
from pathlib import Path

import click

from inbounds.cli.options import draw_option, named_function, run_argument


@click.command()
@run_argument
@click.option("--port", type=click.IntRange(0, 65_535), default=0, help="[default: a free one]")
@draw_option
def watch(run_dir: Path, port: int, draw: str | None) -> None:
    """Serve a run folder's page on this machine alone, and keep it up to date. Ctrl-C ends it."""
    from inbounds.running.calls.system import lower_priority
    from inbounds.serving import PageServer
    from inbounds.trials.manifest import MANIFEST

    if not (run_dir / MANIFEST).exists() and not any(run_dir.glob("*.view.json")):
        click.echo(f"Waiting for a run to begin in {run_dir}", err=True)
        while not (run_dir / MANIFEST).exists():
            time.sleep(0.2)
    with PageServer(run_dir, port, named_function(draw)) as server:
        lower_priority()
        click.echo(f"Watching {run_dir} at {server.address}")
        try:
            server.serve_forever()
        except KeyboardInterrupt:
            return

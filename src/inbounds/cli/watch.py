"""`inbounds watch`."""

from pathlib import Path

import click

from inbounds.cli.options import named_function, run_argument
from inbounds.cli.searching import draw_option


@click.command()
@run_argument
@click.option("--port", type=click.IntRange(0, 65_535), default=0, help="[default: a free one]")
@draw_option
def watch(run_dir: Path, port: int, draw: str | None) -> None:
    """Serve a run folder's page on this machine alone, and keep it up to date. Ctrl-C ends it."""
    from inbounds.running.calls.system import give_way
    from inbounds.serving import PageServer

    with PageServer(run_dir, port, named_function(draw)) as server:
        give_way()
        click.echo(f"Watching {run_dir} at {server.address}")
        try:
            server.serve_forever()
        except KeyboardInterrupt:
            return

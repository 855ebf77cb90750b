"""The `airsweep` command."""

import importlib
from typing import Any

import click

from pipeline.console import for_a_command, output_is_lost
from pipeline.errors import PipelineError
from sim.errors import InputError

_COMMANDS = (
    "run",
    "plan",
    "submit",
    "status",
    "cancel",
    "report",
    "bundle",
    "diff",
    "ui",
    "sync",
    "data",
    "record",
    "new",
)
# The others have done their work even if what they print is lost.
_ONLY_PRINTING = ("plan", "status", "diff")


class _Commands(click.Group):
    """Loads `pipeline.commands.<name>.<name>` when it is asked for."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        return getattr(importlib.import_module(f"pipeline.commands.{cmd_name}"), cmd_name)

    def main(self, *arguments: Any, **options: Any) -> Any:
        with for_a_command():
            return super().main(*arguments, **options)

    def invoke(self, ctx: click.Context) -> None:
        try:
            super().invoke(ctx)
        except InputError as error:
            for problem in error.problems:
                click.echo(f"error: {problem}", err=True)
            ctx.exit(2)
        except PipelineError as error:
            click.echo(f"error: {error}", err=True)
            ctx.exit(1)
        if ctx.invoked_subcommand in _ONLY_PRINTING and output_is_lost():
            ctx.exit(1)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="airsweep")
def main() -> None:
    """Simulate federated learning over the air, for every setting in a sweep.

    A sweep is a TOML file that lists the settings to try, and a run is one simulation. To see one
    at work, type `airsweep run quickstart`.
    """

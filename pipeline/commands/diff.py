"""`airsweep diff`."""

from pathlib import Path

import click


@click.command()
@click.argument("a", type=click.Path(path_type=Path))
@click.argument("b", type=click.Path(path_type=Path))
def diff(a: Path, b: Path) -> None:
    """Say how two studies differ in parameters, code, data, versions and results.

    A and B are results folders or bundles. None of their code is run.
    """
    from pipeline.handover.description import HandedStudy
    from pipeline.handover.differences import differences

    click.echo("\n".join(differences(HandedStudy(a), HandedStudy(b))))

"""`airsweep diff`."""

from pathlib import Path

import click


@click.command()
@click.argument("a", type=click.Path(path_type=Path))
@click.argument("b", type=click.Path(path_type=Path))
def diff(a: Path, b: Path) -> None:
    """Show how two studies differ.

    A and B are results folders or bundles. Their parameters, code, data, versions and results are
    compared. None of their code is run.
    """
    from pipeline.handover.description import HandedStudy
    from pipeline.handover.differences import differences

    click.echo("\n".join(differences(HandedStudy(a), HandedStudy(b))))

"""From charts to Matplotlib's figures, and to files."""

import contextlib
import io
import warnings
from collections.abc import Iterable, Iterator
from typing import cast

import matplotlib
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.mathtext import MathTextParser
from matplotlib.text import Text

from pipeline.markup import rendered
from pipeline.report.figures.captions import footnote
from pipeline.report.figures.charts import Chart
from pipeline.report.figures.heat_map import plot_heat_map
from pipeline.report.figures.line_plot import plot_lines
from pipeline.report.figures.style import RC, PaperFigure, scheme_styles
from pipeline.report.formats import latex_text

_DOTS_PER_INCH = 300


def export(chart: Chart, schemes: Iterable[str]) -> dict[str, bytes]:
    """The chart's files by suffix. `schemes` are all of the sweep's, which share out the styles."""
    pdf, png = io.BytesIO(), io.BytesIO()
    with _our_settings():
        figure = draw(chart, schemes)
        # Without a date, the same results give the same bytes.
        figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
        figure.savefig(png, format="png", dpi=_DOTS_PER_INCH, pil_kwargs={"compress_level": 3})
    files = {"pdf": pdf.getvalue(), "png": png.getvalue(), "csv": chart.to_csv()}
    if not chart.request.look.footer:
        for suffix, written in (("txt", rendered), ("tex", latex_text)):
            files[f"caption.{suffix}"] = f"{written(footnote(chart))}\n".encode()
    return files


def draw(chart: Chart, schemes: Iterable[str]) -> Figure:
    with _our_settings():
        figure = (
            plot_heat_map(chart) if chart.heat_map else plot_lines(chart, scheme_styles(schemes))
        )
        _tidy_text(figure)
    cast(PaperFigure, figure).caption = rendered(footnote(chart))
    return figure


def draw_formula(formula: str) -> tuple[bytes, float, float]:
    """A PNG of it as figures show it, with its height and its depth below the line, in ems."""
    png, size, margin = io.BytesIO(), 16, 1  # in points
    with _our_settings():
        font = FontProperties(size=size)
        width, height, depth, *_ = MathTextParser("path").parse(formula, 72, font)
        width, height, depth = width + 2 * margin, height + 2 * margin, depth + margin
        figure = Figure((width / 72, height / 72))
        figure.text(margin / width, depth / height, formula, fontproperties=font)
        figure.savefig(png, format="png", dpi=_DOTS_PER_INCH, transparent=True)
    return png.getvalue(), height / size, depth / size


@contextlib.contextmanager
def _our_settings() -> Iterator[None]:
    with matplotlib.rc_context(), warnings.catch_warnings():
        # A name in a script that the fonts lack is drawn as boxes; the CSV has it in full.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        matplotlib.rcdefaults()  # whatever the user's matplotlibrc says
        matplotlib.rcParams.update(RC)
        yield


def _tidy_text(figure: Figure) -> None:
    for text in figure.findobj(Text):
        text.set_linespacing(1.15)
        # From Matplotlib 3.11, a ligature embeds the font a second time, which is slow.
        if hasattr(text, "set_fontfeatures"):
            text.set_fontfeatures(["-liga"])

"""How figures look: IEEE sizes, and one colour, dash and marker for each scheme."""

import io
import zlib
from collections.abc import Iterable
from typing import Any, NamedTuple

from matplotlib import rc_context
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure

COLUMN_INCHES = 3.5
PAGE_INCHES = 7.16
RC: dict[Any, Any] = {
    "pdf.fonttype": 42,  # IEEE refuses Type 3
    "text.parse_math": True,  # any $ that is no label's is escaped
    "text.usetex": False,
    "mathtext.fontset": "stix",
    "font.family": ["STIXGeneral", "DejaVu Sans"],
    "font.size": 9,
    "axes.titlesize": 9,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "legend.fontsize": 8.5,
    "legend.frameon": False,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.titley": 1.0,  # a fixed place spares a search for one at every draw
    "axes.titlepad": 5,
    "axes.formatter.useoffset": False,
    "grid.color": "#e4e4e4",
    "grid.linewidth": 0.5,
    "lines.linewidth": 1.2,
    "lines.markersize": 4,
    "lines.markeredgewidth": 0.8,
    "xtick.major.size": 2.5,
    "ytick.major.size": 2.5,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
}


class PaperFigure(Figure):
    """Keeps its fonts wherever it is saved or shown, since ticks are made only as it is drawn."""

    caption = ""  # the words of its footer, whether or not that is drawn

    def draw(self, renderer: Any) -> None:
        with rc_context(RC):
            super().draw(renderer)

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with rc_context(RC):
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        """For a notebook that has not imported pyplot."""
        self.savefig(png := io.BytesIO(), format="png", dpi=130)
        return png.getvalue()


class Style(NamedTuple):
    colour: str
    dashes: tuple[float, ...]
    marker: str


# Colours are from Okabe and Ito's and Paul Tol's palettes for colour-blind readers. Dashes and
# markers each tell the schemes apart on their own, for print in grey.
BUILT_IN = {
    "genie": Style("#000000", (4, 1.5), "x"),
    "blue": Style("#0072b2", (), "o"),
    "sum-same": Style("#d55e00", (5, 1.2, 1, 1.2), "s"),
    "sum-diff": Style("#009e73", (1, 1.2), "^"),
    "blue-adaptive": Style("#882255", (9, 1.5), "D"),
    "sparse-genie": Style("#777777", (2, 2), "+"),
    "sum-dense": Style("#e69f00", (5, 1.2, 1, 1.2, 1, 1.2), "v"),
    "fsk-mv": Style("#cc79a7", (1, 1, 1, 3), "<"),
    "channel-inversion": Style("#56b4e9", (7, 1.2, 3, 1.2), ">"),
    "uniform-forcing": Style("#44aa99", (2, 1, 6, 1), "H"),
    "digital": Style("#661100", (1, 2.5), "8"),
    "blue-weighted": Style("#6699cc", (6, 1, 2, 1, 2, 1), "1"),
}
_SPARE_COLOURS = ("#332288", "#999933", "#aa4499", "#117733", "#cc6677")
_SPARE_DASHES = ((3, 1), (8, 1, 1, 1), (2, 1, 2, 3), (5, 3.5), (3, 1, 1, 1, 1, 1))
_SPARE_MARKERS = "P*Xphd"
_VARIANT_MARKERS = "os^vDP*X<>ph"
NEUTRAL = "#555555"


def scheme_styles(schemes: Iterable[str]) -> dict[str, Style]:
    """A user's scheme gets its style from its name, and so keeps it from sweep to sweep."""
    styles = dict(BUILT_IN)
    spare = len(_SPARE_COLOURS)
    taken: set[int] = set()
    for scheme in sorted(set(schemes) - set(styles)):
        start = zlib.crc32(scheme.encode())
        slots = ((start + step) % spare for step in range(spare))
        slot = next((slot for slot in slots if slot not in taken), len(taken))
        taken.add(slot)
        styles[scheme] = Style(
            _SPARE_COLOURS[slot % spare],
            _SPARE_DASHES[(slot + slot // spare) % spare],
            _SPARE_MARKERS[slot % len(_SPARE_MARKERS)],
        )
    return styles


def variant(style: Style, index: int, count: int) -> Style:
    """One of several lines of a scheme: its dashes and hue, from light to dark."""
    if count == 1:
        return style
    shade = index / (count - 1)
    towards, amount = (1.0, 0.9 * (0.5 - shade)) if shade < 0.5 else (0.0, 1.3 * (shade - 0.5))
    red, green, blue = (part + amount * (towards - part) for part in to_rgb(style.colour))
    marker = _VARIANT_MARKERS[index % len(_VARIANT_MARKERS)]
    return Style(to_hex((red, green, blue)), style.dashes, marker)

"""One function for each pass of a layer. Layers that differ only in their weights share it."""

from collections import defaultdict
from collections.abc import Hashable
from typing import Any, NamedTuple

from llvmlite import ir

from sim.learning.compiled.emitter import FLOAT, INDEX, Code, Memory, Value
from sim.learning.compiled.layer import Frame, Layer, Rows, stride_of


class Area:
    """Memory that is handed out by name."""

    def __init__(self) -> None:
        self.size = 0
        self._starts: dict[Hashable, int] = {}

    def start(self, name: Hashable, size: int = 0) -> int:
        if name not in self._starts:
            self._starts[name] = self.size
            self.size += stride_of(size)
        return self._starts[name]


class LayerPass(NamedTuple):
    """All that its code depends on."""

    layer: Layer  # without the places of its weights
    method: str
    inputs: int  # numbers for one example
    learns: bool = False
    wanted: tuple[bool, ...] = ()  # for each input, whether its gradient is


class PassArguments(NamedTuple):
    """Where the memory of a Frame starts."""

    x: Memory
    other: Memory
    y: Memory
    dy: Memory
    dx: Memory
    d_other: Memory
    weights: Memory
    gradient: Memory
    scratch: Memory
    kept: Memory
    temporary: Memory
    capacity: Value  # how many examples `kept` has room for
    examples: Value


class Passes:
    """What a layer needs of each memory is known once all of its passes have been written."""

    def __init__(self, module: ir.Module, lanes: int) -> None:
        self._module, self._lanes = module, lanes
        self._written: dict[LayerPass, Code] = {}
        self.scratch: defaultdict[Layer, Area] = defaultdict(Area)
        self.kept: defaultdict[Layer, Area] = defaultdict(Area)  # for one example
        self.temporary_size = 0

    def function(self, wanted: LayerPass) -> Code:
        if wanted not in self._written:
            name = f"{type(wanted.layer).__name__}.{wanted.method}.{len(self._written)}"
            kinds: list[Any] = [*[[FLOAT]] * (len(PassArguments._fields) - 2), INDEX, INDEX]
            code = self._written[wanted] = Code(self._module, name, kinds, self._lanes)
            getattr(wanted.layer, wanted.method)(self._frame(code, wanted))
            code.end()
        return self._written[wanted]

    def _frame(self, code: Code, of: LayerPass) -> Frame:
        given, layer, own = PassArguments(*code.arguments), of.layer, Area()
        has_dx, has_other, *_ = *of.wanted, False, False

        def temporary(size: int) -> Memory:
            start = own.start(own.size, size)
            self.temporary_size = max(self.temporary_size, own.size)
            return given.temporary + start

        def kept(name: str, size: int) -> Rows:
            return Rows(given.kept + given.capacity * self.kept[layer].start(name, size), size)

        return Frame(
            code,
            given.examples,
            x=Rows(given.x, of.inputs),
            y=Rows(given.y, layer.size),
            dx=Rows(given.dx, of.inputs) if has_dx else None,
            dy=Rows(given.dy, layer.size),
            other=Rows(given.other, of.inputs),
            d_other=Rows(given.d_other, of.inputs) if has_other else None,
            learns=of.learns,
            weights=given.weights,
            gradient=given.gradient,
            scratch=lambda name, size: given.scratch + self.scratch[layer].start(name, size),
            kept=kept,
            temporary=temporary,
        )

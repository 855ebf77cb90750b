"""A user's `state` as plain arrays, from which it comes back as it was. Nothing is pickled.

Arrays under a text at the top of `state` are stored under that text. The rest is described by a
layout in JSON, whose nodes are plain values or lists of a kind, a detail, children and a place.
"""

import io
import json
import random
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Iterable
from types import SimpleNamespace
from typing import Any

import numpy as np

from sim.arrays import State
from sim.parts.in_memory import is_of
from sim.parts.reach import code_reached_from

LAYOUT, _NESTED = ".layout", ".nested"
_PLAIN = (type(None), bool, int, float, str)
_CONTAINERS = (dict, OrderedDict, Counter, defaultdict, list, set, deque, tuple, frozenset)
_NUMBERS = (int, float, complex, bytes)
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


class StateError(Exception):
    """`state` held something that a checkpoint cannot."""


class StateSaver:
    """Saves and restores the `state` of one object, which has just been built.

    What `state` holds now is later restored in place, since other variables may refer to it too.
    """

    def __init__(self, owner: Any, code: Iterable[Any] = ()) -> None:
        """`code` is what else may put objects of its own classes in that `state`."""
        self._owner = owner
        reached = (each for start in (type(owner), *code) for each in code_reached_from(start))
        own = (each for each in reached if isinstance(each, type))
        known = (*_CONTAINERS, *_NUMBERS, *_GENERATORS, SimpleNamespace, *own)
        self._classes = {_name(each): each for each in known}
        self._originals = _Packing(self._classes, [], getattr(owner, "state", None)).objects

    def save(self) -> State:
        packed = _Packing(self._classes, self._originals, self._owner.state)
        held = getattr(self._owner, "__dict__", {}).items()
        aliases = {name: packed.numbers[id(x)] for name, x in held if id(x) in packed.numbers}
        layout = json.dumps([packed.layout, aliases]).encode()
        texts = {LAYOUT: layout, _NESTED: packed.nested.getvalue()}
        return packed.named | {name: np.frombuffer(x, np.uint8) for name, x in texts.items() if x}

    def restore(self, saved: State) -> None:
        """Raises a StateError."""
        layout, aliases = json.loads(saved[LAYOUT].tobytes())
        unpacking = _Unpacking(self._classes, self._originals, saved)
        values = {"state": unpacking.value(layout)}
        values |= {name: unpacking.objects[number] for name, number in aliases.items()}
        for name, value in values.items():
            if getattr(self._owner, name, None) is not value:
                setattr(self._owner, name, value)

    def is_flat(self) -> bool:
        """Whether it is only arrays and numbers under texts, which releases restored rightly."""
        held = getattr(self._owner, "__dict__", {}).values()
        state = getattr(self._owner, "state", {})
        return type(state) is dict and all(
            isinstance(name, str)
            and isinstance(value, (np.ndarray, np.generic, *_NUMBERS))
            and not (isinstance(value, np.ndarray) and any(value is each for each in held))
            for name, value in state.items()
        )


def _name(kind: type) -> str:
    """Without the module, whose name changes as the user's file moves."""
    return kind.__qualname__


class _Packing:
    def __init__(self, classes: dict[str, type], originals: list[Any], state: Any) -> None:
        self._classes = classes
        self._places = {id(each): place for place, each in enumerate(originals)}
        top = state.items() if isinstance(state, dict) else ()
        self._names = {id(x): key for key, x in top if type(key) is str and key.isidentifier()}
        self.objects: list[Any] = []  # in the order in which they were met
        self.numbers: dict[int, int] = {}  # by id, their places in that list
        self.named: State = {}
        self.nested = io.BytesIO()
        self.layout = self._node(state)

    def _node(self, value: Any) -> Any:
        if type(value) in _PLAIN:
            return value
        if isinstance(value, np.generic) or type(value) in _NUMBERS:
            array = np.frombuffer(value, np.uint8) if type(value) is bytes else np.asarray(value)
            detail = [_name(type(value)), array.dtype.str, array.tobytes().hex()]
            return ["number", detail, [], None]
        if id(value) in self.numbers:
            return ["again", self.numbers[id(value)], [], None]
        self.numbers[id(value)] = len(self.objects)
        self.objects.append(value)
        kind, detail, children = self._described(value)
        return [kind, detail, list(map(self._node, children)), self._places.get(id(value))]

    def _described(self, value: Any) -> tuple[str, Any, Iterable[Any]]:
        name = _name(type(value))
        if type(value) is np.ndarray and not value.dtype.hasobject:
            return "array", self._stored(value), ()
        is_tensor = is_of(value, "torch", "Tensor")
        if is_tensor and not (value.is_sparse or str(value.dtype) == "torch.bfloat16"):
            gradient = value.grad if value.is_leaf else None
            detail = [str(value.device), value.requires_grad]
            return "tensor", detail, [value.numpy(force=True), gradient]
        if type(value) in _GENERATORS:
            return "generator", name, [_generator_state(value)]
        # A PyTorch module or optimiser has `state_dict`, and can be restored in place.
        if self._classes.get(name) is not type(value) and not hasattr(value, "state_dict"):
            return "other", name, ()
        if isinstance(value, dict):
            factory = getattr(getattr(value, "default_factory", None), "__qualname__", None)
            return "dict", [name, factory], [x for pair in value.items() for x in pair]
        if isinstance(value, _CONTAINERS):
            return "items", [name, getattr(value, "maxlen", None)], value
        if not hasattr(value, "__dict__"):
            return "other", name, ()
        return "object", name, [x for pair in vars(value).items() for x in pair]

    def _stored(self, array: Any) -> str | None:
        if name := self._names.get(id(array)):
            self.named[name] = np.array(array)
        else:
            np.save(self.nested, array, allow_pickle=False)
        return name


class _Unpacking:
    def __init__(self, classes: dict[str, type], originals: list[Any], saved: State) -> None:
        self._classes, self._originals, self._saved = classes, originals, saved
        self._nested = io.BytesIO(saved[_NESTED].tobytes() if _NESTED in saved else b"")
        self.objects: list[Any] = []

    def value(self, node: Any) -> Any:
        if not isinstance(node, list):
            return node
        kind, detail, children, place = node
        if kind == "again":
            return self.objects[detail]
        if kind == "number":
            return _number(*detail)
        number = len(self.objects)
        is_original = place is not None and place < len(self._originals)
        self.objects.append(original := self._originals[place] if is_original else None)
        members = list(map(self.value, children))
        self.objects[number] = getattr(self, f"_{kind}")(detail, members, original)
        return self.objects[number]

    def _array(self, name: str | None, _: list[Any], original: Any) -> Any:
        array = np.array(self._saved[name]) if name else np.load(self._nested, allow_pickle=False)
        fits = isinstance(original, np.ndarray) and original.flags.writeable
        if not (fits and (original.shape, original.dtype) == (array.shape, array.dtype)):
            return array
        original[...] = array
        return original

    def _tensor(self, detail: list[Any], members: list[Any], original: Any) -> Any:
        import torch

        (device, requires_grad), (array, gradient) = detail, members
        tensor = torch.from_numpy(array).to(device)
        if isinstance(original, torch.Tensor) and original.shape == tensor.shape:
            original.data.copy_(tensor)
            tensor = original
        if tensor.is_leaf:
            tensor.requires_grad_(requires_grad).grad = gradient
        return tensor

    def _generator(self, name: str, members: list[Any], original: Any) -> Any:
        (state,) = members
        if name == _name(random.Random):
            generator = original or random.Random()
            generator.setstate(state)
            return generator
        algorithm = getattr(np.random, state["bit_generator"], None)
        if not (isinstance(algorithm, type) and issubclass(algorithm, np.random.BitGenerator)):
            return self._other(state["bit_generator"], [], None)
        generator = original or self._classes[name](algorithm())
        if isinstance(generator, np.random.RandomState):
            generator.set_state(state)
        else:
            generator.bit_generator.state = state
        return generator

    def _dict(self, detail: list[Any], members: list[Any], original: Any) -> Any:
        name, factory = detail
        if not isinstance(original, dict):
            original = self._class(name)(*([self._class(factory)] if factory else []))
        original.clear()
        for key, value in zip(members[::2], members[1::2], strict=True):
            original[key] = value
        return original

    def _items(self, detail: list[Any], members: list[Any], original: Any) -> Any:
        kind, longest = self._class(detail[0]), detail[1]
        if not isinstance(original, list | set | deque):
            make = getattr(kind, "_make", kind)  # a named tuple's
            return deque(members, longest) if kind is deque else make(members)
        original.clear()
        (original.update if isinstance(original, set) else original.extend)(members)
        return original

    def _object(self, name: str, members: list[Any], original: Any) -> Any:
        if original is None:
            original = (kind := self._class(name)).__new__(kind)
        self._dict(["dict", None], members, vars(original))
        return original

    def _other(self, name: str, _: list[Any], original: Any) -> Any:
        """One that the part was built with, such as a function, is as it was built again."""
        if original is None:
            raise StateError(
                f"has a value of the type {name} in `state`, which no checkpoint can hold. Keep "
                "numbers, texts, arrays, lists and dicts there"
            )
        return original

    def _class(self, name: str) -> Any:
        return self._classes.get(name) or self._other(name, [], None)


def _number(name: str, dtype: str, digits: str) -> Any:
    content = bytes.fromhex(digits)
    if name == "bytes":
        return content
    number = np.frombuffer(content, dtype)[0]
    return complex(number) if name == "complex" else number


def _generator_state(generator: Any) -> Any:
    if isinstance(generator, np.random.RandomState):
        return generator.get_state(legacy=False)
    is_pythons = isinstance(generator, random.Random)
    return generator.getstate() if is_pythons else generator.bit_generator.state

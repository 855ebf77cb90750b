"""What a part's signature says: whether it can be called, and which extras it asks for."""

import inspect
from collections.abc import Callable, Collection, Iterable
from typing import Any

REQUIRED = inspect.Parameter.empty


def asked_of(
    target: Callable[..., Any], method_name: str, skipped: int, extras: Collection[str]
) -> tuple[str, ...]:
    """The `extras` among its required arguments, or a class's method's, after the first few."""
    if inspect.isclass(target):
        method = inspect.getattr_static(target, method_name, None)
        if not inspect.isfunction(method):
            return ()
        target, skipped = method, skipped + 1
    return tuple(
        each.name
        for each in parameters_of(target)[skipped:]
        if each.name in extras and each.kind is not each.KEYWORD_ONLY and each.default is REQUIRED
    )


def signature_error(
    target: Callable[..., Any], arguments: tuple[str, ...], named: Iterable[str] = ()
) -> str | None:
    """Why `target` cannot be called with `arguments`, its keyword-only ones, and those `named`."""
    try:
        signature = inspect.signature(target)
    except ValueError:  # compiled code may not say
        return None
    options = (
        each.name for each in signature.parameters.values() if each.kind is each.KEYWORD_ONLY
    )
    try:
        signature.bind(*arguments, **dict.fromkeys([*options, *named]))
    except TypeError as error:
        return f"cannot be called with ({', '.join(arguments)}): {error}"
    return None


def method_error(owner: type, name: str, arguments: tuple[str, ...]) -> str | None:
    method = next((vars(base)[name] for base in owner.__mro__ if name in vars(base)), None)
    if method is None or getattr(method, "__isabstractmethod__", False):
        return f"must define {name}({', '.join(arguments)})"
    problem = inspect.isfunction(method) and signature_error(method, ("self", *arguments))
    return f"has a method {name} that {problem}" if problem else None


def subclass_error(target: object, base: Any, extras: Collection[str]) -> str | None:
    """Its abstract methods may ask for `extras` too."""
    if not (isinstance(target, type) and issubclass(target, base)):
        return f"must be a subclass of airsweep.{base.__name__}"
    for name in sorted({*base.__abstractmethods__, *getattr(target, "__abstractmethods__", ())}):
        _, *arguments = inspect.signature(getattr(base, name, lambda self: None)).parameters
        asked = asked_of(target, name, len(arguments), extras)
        if problem := method_error(target, name, (*arguments, *asked)):
            return problem
    return None


def not_keyword_only(target: Callable[..., Any]) -> set[str]:
    """Arguments that have a default and so look like options, but are none."""
    return {
        each.name
        for each in parameters_of(target)
        if each.kind is each.POSITIONAL_OR_KEYWORD and each.default is not REQUIRED
    }


def ordinary_arguments(target: Callable[..., Any]) -> list[inspect.Parameter]:
    """Those of a model's constructor that may be given by position or by name."""
    found = parameters_of(target)[inspect.isclass(target) :]
    return [each for each in found if each.kind is each.POSITIONAL_OR_KEYWORD]


def parameters_of(target: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        signature = inspect.signature(target.__init__ if inspect.isclass(target) else target)
    except ValueError:
        return []
    return list(signature.parameters.values())

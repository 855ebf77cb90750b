"""Types for parameter values: lenient about spelling, strict about meaning."""

from collections.abc import Callable, Collection
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from sim.errors import suggestion


def _number(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        raise ValueError("must be a number, not true or false")
    return value.item() if isinstance(value, np.generic) else value


Whole = Annotated[int, BeforeValidator(_number)]
# Adding zero turns -0.0 into 0.0, which would otherwise get a run id of its own.
Number = Annotated[
    float, Field(allow_inf_nan=False), BeforeValidator(_number), AfterValidator(lambda x: x + 0.0)
]


def one_of(
    names: Collection[str], custom: Callable[[str], bool] | None = None, custom_form: str = ""
) -> BeforeValidator:
    """Accept `names` in any case and with _ for -, and any text that `custom` recognises."""

    def canonical(value: Any) -> str:
        rule = f"must be one of {', '.join(names)}" + (f", or {custom_form}" if custom else "")
        if not isinstance(value, str):
            raise ValueError(rule)
        name = value.strip().lower().replace("_", "-").replace(" ", "-")
        if name in names:
            return name
        if custom and custom(value.strip()):
            return value.strip()
        raise ValueError(rule + suggestion(name, names))

    return BeforeValidator(canonical)

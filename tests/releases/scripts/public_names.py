"""`public_names.py PACKAGE...` gives the defaults, built-in names and signatures on offer."""

import importlib
import inspect
import json
import re
import sys

from sim import Config, InputError

NOT_CALLED = {"InputError", "Matrix", "Results", "Site", "System", "Uplink"}  # airsweep makes them


def built_in_names(key):
    """As the refusal of another name lists them."""
    try:
        Config(**{key: "?"})
    except InputError as error:
        listed = re.search(r"must be one of (.*?)(, or |;|$)", str(error))
        return listed and listed[1].split(", ")


def is_method(member):
    return inspect.isfunction(member) or inspect.ismethod(member)


def arguments(function):
    """Each one's name, whether it can be given by position, and its default."""
    return [
        {
            "name": name,
            "positional": "POSITIONAL" in parameter.kind.name,
            "required": parameter.default is parameter.empty and "VAR" not in parameter.kind.name,
            "default": repr(parameter.default),
        }
        for name, parameter in inspect.signature(function).parameters.items()
    ]


defaults = {key: getattr(Config(), key) for key in Config.model_fields}
names = {key: built_in_names(key) for key, value in defaults.items() if isinstance(value, str)}
signatures = {}
for package in map(importlib.import_module, sys.argv[1:]):
    for name in package.__all__:
        exported, path = getattr(package, name), f"{package.__name__}.{name}"
        signatures[path] = [] if name in NOT_CALLED else arguments(exported)
        for method, function in inspect.getmembers(exported, is_method):
            if not method.startswith("_") and not function.__module__.startswith("pydantic"):
                signatures[f"{path}.{method}"] = arguments(function)
print(json.dumps({"defaults": defaults, "names": names, "signatures": signatures}))

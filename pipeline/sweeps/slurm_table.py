"""What a job asks of Slurm: the keys of a [slurm] table, a profile and submit's flags."""

import datetime
import math
import re
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, Field, ValidationError

from pipeline.host.limits import check_gpu_share
from sim.errors import InputError, explain
from sim.hints import Naming, suggestion
from sim.parameters.values import Number, Whole

_TIME = re.compile(r"(?:([0-9]+)-)?([0-9]+(?::[0-9]+){0,2})")
_MEMORY = re.compile(r"([0-9]+(?:\.[0-9]+)?) *(?:([KMGT])(?:I?B)?)?")
_OPTION = re.compile(r"(?:#SBATCH +)?(?:--)?([a-z][a-z0-9_-]+)(?:(?: *= *| +)(.*))?")
# As in gpu, gpu:a100:2 and gres/gpu:a100=2. Shards and MPS are parts of one GPU.
_GRES = re.compile(r"(?:gres[:/])?(gpu|shard|mps)(?::[^:=]+?)??(?:[:=]([0-9]+))?")
_HAS_A_KEY = {
    "nodes": "nodes",
    "cpus-per-task": "cpus_per_node",
    "time": "time",
    "partition": "partition",
    "account": "account",
    "qos": "qos",
    "mem": "memory",
    "gpus-per-node": "gpus_per_node",
    "constraint": "constraint",
    "clusters": "clusters",
}
# With any of these, the job could not be found, watched or warned of its time limit.
_RESERVED = {
    *("array", "chdir", "error", "ntasks", "ntasks-per-node", "open-mode"),
    *("output", "parsable", "quiet", "signal", "test-only", "wait", "wrap"),
}


def seconds_of(time: str) -> int:
    """The length of a time limit in any of Slurm's spellings."""
    match = _TIME.fullmatch(time)
    if not match:
        raise ValueError("must be minutes, hours:minutes:seconds or days-hours, as in 2:00:00")
    fields = [int(field) for field in match[2].split(":")]
    units = (3600, 60, 1) if match[1] or len(fields) == 3 else (60, 1)
    return int(match[1] or 0) * 86400 + sum(f * u for f, u in zip(fields, units, strict=False))


def _line(value: Any) -> str:
    # TOML reads an unquoted 02:00:00 as a time of day, and an account such as 1234 as a number.
    if isinstance(value, bool) or not isinstance(value, str | int | datetime.time):
        raise ValueError("must be text")
    text = str(value).strip()
    if not text or not text.isprintable():
        raise ValueError("must be one line of text")
    return text


def _time(text: str) -> str:
    if text.upper() in ("UNLIMITED", "INFINITE"):
        return "0"
    seconds_of(text)
    return text


def _memory(text: str) -> str:
    match = _MEMORY.fullmatch(text.upper())
    if not match:
        raise ValueError("must be a size such as 16G or 4000M")
    amount, unit = match[1], match[2] or "M"
    if "." not in amount:
        return amount + unit
    return f"{max(1, round(float(amount) * 1024 ** ('KMGT'.index(unit) - 1)))}M"


def _gpus(text: str) -> str:
    if not all(re.fullmatch(r"(?:[\w.-]+:)?[0-9]+", each) for each in text.split(",")):
        raise ValueError("must be a count, or a type and a count such as a100:2")
    return text


def _gpus_in(option: str, text: str | None) -> int:
    """How many an option of sbatch asks for, in that option's unit: a job, a node or a task."""
    prefix = "gpu:" if option.startswith("gpus") else ""
    found = (_GRES.fullmatch(prefix + each) for each in text.split(",")) if text else ()
    counts = [(match[1], int(match[2] or 1)) for match in found if match]
    return sum(count if kind == "gpu" else min(count, 1) for kind, count in counts)


def _option(text: str) -> str:
    match = _OPTION.fullmatch(text)
    if not match:
        raise ValueError("must be an sbatch option in its long form, such as --mail-type=END")
    name, value = match.groups()
    name = "clusters" if name == "cluster" else name
    usual = name.replace("_", "-")  # only sites' own options have underscores
    if usual in _HAS_A_KEY and name != "clusters":
        raise ValueError(f"--{name} has a setting of its own, {_HAS_A_KEY[usual]}")
    if usual == "cpus-per-gpu":
        raise ValueError(f"Slurm refuses --{name} beside the job's CPU count: set cpus_per_node")
    if usual in _RESERVED:
        raise ValueError(f"airsweep needs --{name} left as it is: remove that option")
    if value and len(value) > 1 and value[0] == value[-1] and value[0] in "'\"":
        value = value[1:-1]
    return f"--{name}" if value is None else f"--{name}={value}"


def _shell(text: str) -> str:
    if "\0" in text:
        raise ValueError("must be shell commands")
    return "\n".join(text.splitlines())


def _listed(value: Any) -> Any:
    return (value,) if isinstance(value, str) else value


OneLine = Annotated[str, BeforeValidator(_line)]
Count = Annotated[Whole, Field(ge=1, le=65_000)]


class SlurmSettings(BaseModel, frozen=True, defer_build=True):
    """None leaves the choice to the site."""

    nodes: Count = 1
    cpus_per_node: Count | None = None
    time: Annotated[OneLine, AfterValidator(_time)] | None = None
    partition: OneLine | None = None
    account: OneLine | None = None
    qos: OneLine | None = None
    memory: Annotated[OneLine, AfterValidator(_memory)] | None = None
    gpus_per_node: Annotated[OneLine, AfterValidator(_gpus)] | None = None
    gpus_per_run: Annotated[Number, AfterValidator(check_gpu_share)] | None = None
    constraint: OneLine | None = None
    clusters: OneLine | None = None
    max_requeues: Annotated[Whole, Field(ge=0, le=1000)] = 20
    setup: Annotated[
        tuple[Annotated[str, AfterValidator(_shell)], ...], BeforeValidator(_listed)
    ] = ()
    options: Annotated[
        tuple[Annotated[OneLine, AfterValidator(_option)], ...], BeforeValidator(_listed)
    ] = ()

    @property
    def gpu_count(self) -> int:
        """On each node."""
        return max(self.gpus_by_option().values(), default=0)

    def gpus_by_option(self) -> dict[str, int]:
        """What each gives a node, which has one task. A total is taken to be spread evenly."""
        given = dict(option[2:].partition("=")[::2] for option in self.requests())
        sockets = given.get("sockets-per-node", "")
        factors = dict.fromkeys(("gpus-per-node", "gpus-per-task", "gres", "tres-per-task"), 1)
        factors["gpus-per-socket"] = int(sockets) if sockets.isdecimal() else 1
        counts = {name: _gpus_in(name, given.get(name)) * each for name, each in factors.items()}
        counts["gpus"] = math.ceil(_gpus_in("gpus", given.get("gpus")) / self.nodes)
        return {f"--{name}={given[name]}": count for name, count in counts.items() if count}

    @property
    def export(self) -> str | None:
        """The variables that the job gets, if the user has chosen."""
        given = (option for option in reversed(self.options) if option.startswith("--export="))
        return next((option.partition("=")[2] for option in given), None)

    def requests(self) -> list[str]:
        """As sbatch options."""
        values = {name: getattr(self, key) for name, key in _HAS_A_KEY.items()}
        if not _gpus_in("gpus-per-node", self.gpus_per_node):
            del values["gpus-per-node"]
        return [*(f"--{k}={v}" for k, v in values.items() if v is not None), *self.options]


def check_table(table: Mapping[str, Any], prefix: str = "slurm.") -> list[str]:
    """Every mistake in a table of settings, each starting with `prefix` and its key."""
    problems = []
    seen = set()
    for written, value in table.items():
        key = _key(written)
        if key not in SlurmSettings.model_fields:
            hint = (
                suggestion(key, SlurmSettings.model_fields, {"memory": Naming(synonyms="mem")})
                or "; other sbatch options go in options"
            )
            problems.append(f"{prefix}{written} is not a Slurm setting{hint}")
            continue
        if key in seen:
            problems.append(f"{prefix}{written}: {key} is given twice")
        seen.add(key)
        try:
            SlurmSettings.model_validate({key: value})
        except ValidationError as error:
            problems.append(explain(prefix + written, error.errors()[0]["input"], error))
    return problems


def merge(tables: Mapping[str, Mapping[str, Any]]) -> SlurmSettings:
    """Later tables win, and lists add up. Each table's key is the prefix for its mistakes."""
    problems = [text for prefix, table in tables.items() for text in check_table(table, prefix)]
    if problems:
        raise InputError(*problems)
    values: dict[str, Any] = {}
    for table in tables.values():
        for written, value in table.items():
            key = _key(written)
            if key == "options":  # where sites' manuals have it, though we must know it
                value = [_option(_line(option)) for option in _listed(value)]
                for option in [o for o in value if o.startswith("--clusters=")]:
                    values["clusters"] = option.partition("=")[2]
                    value.remove(option)
            adds_up = key in ("setup", "options")
            values[key] = (*values.get(key, ()), *_listed(value)) if adds_up else value
    options = values.pop("options", ())  # checked already
    return SlurmSettings.model_validate(values).model_copy(update={"options": options})


def _key(written: str) -> str:
    key = written.lower().replace("-", "_")
    return "memory" if key == "mem" else key

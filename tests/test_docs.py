"""The manual's commands, links and examples, and the sweeps that ship, all work."""

import inspect
import re
import shlex
import tomllib
from pathlib import Path

import click
import numpy as np
import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import airsweep
from pipeline.cli import main
from pipeline.scores import SCORES
from pipeline.sweeps import load_sweep
from sim import Config, simulate
from sim.measures import METRICS
from sim.parts.registry import SCHEMES
from tests import reference_tables

ROOT = Path(__file__).parents[1]
PAGES = {
    path: path.read_text(encoding="utf-8") for path in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]
}
MANUAL = "\n".join(PAGES.values())
SWEEPS = sorted([*ROOT.glob("sweeps/*.toml"), *ROOT.glob("examples/*.toml")])


def shown(program):
    """The arguments of every call of `program` in the manual's shell blocks."""
    blocks = "".join(re.findall(r"```sh\n(.*?)```", MANUAL, re.DOTALL)).replace("\\\n", " ")
    calls = re.findall(rf"(?m)^(?:\S*/)?{program} (.*)", blocks)
    assert calls
    return sorted(set(calls))


@pytest.mark.parametrize("line", shown("airsweep"))
def test_each_command_parses_and_its_sweep_loads(line, monkeypatch):
    monkeypatch.chdir(ROOT)
    name, *arguments = shlex.split(line, comments=True)
    command = main.get_command(click.Context(main), name)
    values = command.make_context(name, arguments).params
    assert len(values) == len([each for each in command.params if each.expose_value])
    if "sweep" in values and not values["sweep"].startswith(("my-", "sweep.toml")):
        assert load_sweep(values["sweep"], values["settings"]).runs


def test_every_command_and_option_is_in_the_manual():
    context = click.Context(main)
    for name in main.list_commands(context):
        assert f"airsweep {name}" in MANUAL
        for option in main.get_command(context, name).params:
            flags = [flag for flag in option.opts + option.secondary_opts if flag.startswith("--")]
            assert not flags or any(flag in MANUAL for flag in flags), (name, flags)


@pytest.mark.parametrize("page", reference_tables.TABLES)
def test_the_tables_of_parameters_parts_and_columns_are_as_declared(page):
    """`python -m tests.reference_tables` rewrites them."""
    assert PAGES[ROOT / "docs" / page] == reference_tables.up_to_date(page)


def test_every_metric_and_score_is_explained():
    assert all(f"{name}: " in airsweep.Record.__doc__ for name in METRICS)
    assert all(f"`{name}`" in PAGES[ROOT / "docs/reports.md"] for name in (*METRICS, *SCORES))


def test_make_targets_exist():
    targets = re.findall(r"(?m)^([\w-]+):", (ROOT / "Makefile").read_text())
    assert {line.split()[0] for line in shown("make")} <= set(targets)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", PAGES[page]):
        path = (page.parent / target).resolve() if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"(?m)^#+ (.*)", PAGES[path.resolve()])
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
    assert page.name == "README.md" or f"({page.relative_to(ROOT)})" in PAGES[ROOT / "README.md"]


def test_the_files_that_contributing_names_exist():
    paths = re.findall(
        r"`((?:airsweep|sim|pipeline|tests|docs)/[\w./]*)`", PAGES[ROOT / "CONTRIBUTING.md"]
    )
    assert paths and [path for path in paths if not (ROOT / path).exists()] == []


def test_the_known_good_versions_meet_every_requirement_and_the_citation_is_current():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    pins = dict(re.findall(r"(?m)^(.+)==(.+)", (ROOT / "constraints.txt").read_text()))
    versions = {canonicalize_name(name): version for name, version in pins.items()}
    for needed in map(Requirement, project["dependencies"]):
        assert versions[canonicalize_name(needed.name)] in needed.specifier
    assert f"\nversion: {project['version']}\n" in (ROOT / "CITATION.cff").read_text()


def test_every_scheme_and_ready_made_sweep_is_described():
    assert all(f"`{name}`" in PAGES[ROOT / "docs/schemes.md"] for name in SCHEMES)
    assert all(f"`{path.stem}`" in MANUAL for path in ROOT.glob("sweeps/*.toml"))


def test_the_python_examples_run(capsys):
    names = {"np": np}
    pages = PAGES[ROOT / "docs/extending.md"] + PAGES[ROOT / "docs/python.md"]
    for block in re.findall(r"```python\n(.*?)```", pages, re.DOTALL):
        if "airsweep.run(" not in block:  # the tutorial's test has that
            exec(block, names)
    assert len(capsys.readouterr().out.splitlines()) == 11

    # With no estimation error and full power, the manual's combiner is the LMMSE one.
    link = Config(updates="gaussian", rounds=1, matrices="fourier", channel_knowledge="perfect")
    (_, ours), (_, theirs) = (
        simulate(link.replace(combiner=each)) for each in ("lmmse", names["regularised"])
    )
    assert theirs.symbol_nmse == pytest.approx(ours.symbol_nmse, rel=1e-3)

    # Least squares differs from the MMSE estimate by a factor, which is near 1 for a strong client.
    link = link.replace(channel_knowledge="estimated")
    schemes = "blue", names["LeastSquares"], names["Counting"]
    ours, theirs, counted = (list(simulate(link.replace(scheme=each)))[1] for each in schemes)
    assert theirs.symbol_nmse[-1] == pytest.approx(ours.symbol_nmse[-1], rel=0.01)
    assert 32 < counted.metrics["entries"] <= 20 * 32

    def last(config, **changes):
        return list(simulate(config.replace(**changes)))[-1]

    whole, built_in = (last(link, scheme=each) for each in (names["Whole"], "sum-dense"))
    assert whole.aggregation_nmse == built_in.aggregation_nmse
    white = last(link, channel=names["Exponential"], channel_options={"correlation": 0})
    assert white.symbol_nmse == pytest.approx(ours.symbol_nmse, rel=1e-3)
    alone = link.replace(clients=1, fading_db=[0], channel_knowledge="perfect")
    assert last(alone, scheme=names["Signs"]).symbol_nmse == pytest.approx([1e-5], rel=0.2)  # 1/ρM
    fading = names["GaussMarkov"](airsweep.Site(link, np.ones(20), np.zeros(20)))
    first, again, later = (fading.draw(None, t, np.random.default_rng(t)) for t in (1, 1, 2))
    assert np.array_equal(first, again)
    products = [np.mean(later * each.conj()) for each in (first, later)]
    assert products == pytest.approx([0.9, 1], abs=0.07)
    averaging = names["Averaging"]()
    assert [averaging(4.0), averaging(4.0)] == [2, 3]


def test_every_public_name_is_listed_and_the_manuals_toml_loads():
    listed = PAGES[ROOT / "docs/python.md"].partition("## What is public")[2]
    assert all(f"`{name}`" in listed for name in airsweep.__all__)
    for page in (
        "concepts.md",
        "learning.md",
        "clients.md",
        "regression.md",
        "reports.md",
        "hardware.md",
    ):
        for block in re.findall(r"```toml\n(.*?)```", PAGES[ROOT / "docs" / page], re.DOTALL):
            assert load_sweep(tomllib.loads(block)).runs


def test_the_clients_examples_run():
    names = {}
    for block in re.findall(r"```python\n(.*?)```", PAGES[ROOT / "docs/clients.md"], re.DOTALL):
        exec(block, names)
    base = Config(scheme="genie", dataset="mnist-mini", batch_size=4, clients=2, rounds=3)
    base = base.replace(evaluation=names["top"], evaluation_options={"k": 1})
    *_, last = simulate(
        base.replace(local_algorithm=names["signed"], augmentation=names["rotated"])
    )
    assert last.metrics == {"top_k": last.accuracy}
    rates = [names["up_and_down"](t, horizon=9, warm_up=2) for t in (1, 2, 6, 9)]
    assert rates == [0.5, 1, 0.5, 0.125]
    algorithms = "scaffold", names["Controlled"], "sgd"
    ours, theirs, plain = (list(simulate(base.replace(local_algorithm=x)))[-1] for x in algorithms)
    assert theirs.loss == pytest.approx(ours.loss, rel=1e-6) != plain.loss


def test_the_manuals_attack_is_seen_by_a_rule_that_asks_who_the_clients_are():
    (block,) = re.findall(r"```python\n(.*?)```", PAGES[ROOT / "docs/schemes.md"], re.DOTALL)
    exec(block, names := {})
    seen = []

    def longest(updates, weights, clients, round_number):
        norms = np.linalg.norm(updates, axis=1)
        seen.append((round_number, set(clients[norms > 10]), set(clients) & {0, 1, 2, 3, 4}))
        return np.zeros(updates.shape[1])

    base = Config(scheme="genie", dataset="mnist-mini", batch_size=4, participation=0.5, rounds=3)
    attack = {"local_algorithm": names["noisy"], "local_algorithm_options": {"attackers": 5}}
    list(simulate(base.replace(aggregation=longest, **attack)))
    assert [each[0] for each in seen] == [1, 2, 3]
    assert all(found == attackers != set() for _, found, attackers in seen)


NO_RADIO = ("fedavg", "niid-bench")


@pytest.mark.parametrize("path", SWEEPS, ids=lambda path: path.stem)
def test_each_shipped_sweep_is_valid_and_its_last_run_simulates(path):
    assert load_sweep(str(path)).notes == []
    small = ["dataset=mnist-mini", "seed=0"]
    if load_sweep(str(path)).runs[0].config.task == "regression":
        small = small[1:]
    elif path.stem in NO_RADIO:
        small += ["batch_size=100", "local_epochs=1"]
    else:
        small += ["batch_size=2", *["matrices=fourier"] * (path.stem != "matrices")]
    *_, record = simulate(load_sweep(str(path), small).runs[-1].config.replace(rounds=1))
    assert (record.round, record.channel_uses > 0) == (1, path.stem not in NO_RADIO)


@pytest.mark.parametrize(
    ("page", "header", "in_contributing"),
    [("results.md", "what happens", "fault"), ("cluster.md", "event", "event on Slurm")],
)
def test_each_interruption_names_its_test_or_says_that_it_has_none(page, header, in_contributing):
    def rows(path, first):
        table = re.search(rf"(?m)^\| {first} \|.*\n.*\n((?:\|.*\n)+)", PAGES[ROOT / path])[1]
        return [row.replace("(docs/", "(").split(" | ") for row in table.splitlines()]

    promised, tested = rows(f"docs/{page}", header), rows("CONTRIBUTING.md", in_contributing)
    assert [row[0] for row in promised] == [row[0] for row in tested]
    sources = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("tests/**/test_*.py"))
    for _, cell in tested:
        words = re.findall(r"`(\w+)`", cell)
        assert words or "none" in cell
        assert all(re.search(rf"def test_\w*{word}", sources) for word in words), cell


@pytest.mark.parametrize("name", airsweep.__all__)
def test_each_public_name_and_its_methods_have_a_docstring(name):
    public = getattr(airsweep, name)
    assert "\n\n" in public.__doc__, "a summary, and then the details"
    for member in vars(public) if inspect.isclass(public) else ():
        found = getattr(public, member)
        if not member.startswith("_") and (inspect.isroutine(found) or type(found) is property):
            assert inspect.getdoc(found), member

"""What `plan` says of the clients, and how people type the parameters of learning."""

import numpy as np
import pytest
from PIL import Image

from sim import Config, InputError
from sim.data import load_dataset
from tests.helpers import airsweep, write_files
from tests.sim.building import federation_of

SKEWED = """
    [base]
    scheme = "genie"
    dataset = "mnist-mini"
    partition = "dirichlet"
    dirichlet_alpha = 0.03
    clients = 100
    batch_size = 32
    validation_fraction = "10%"
"""
TABLE = "a,Art,client\n" + "".join(f"{i},{'xy'[i % 2]},p{i % 3}\n" for i in range(30))
OWN = """
    [base]
    scheme = "genie"
    model = "mlp"
    dataset = "t.csv"
    dataset_options.label = "art"
    batch_size = 1
"""


def test_plan_counts_the_clients_that_the_runs_will_have(load):
    sweep, labels = load(SKEWED, "seed=0..4"), load_dataset("mnist-mini").train_labels
    sizes = np.array([federation_of(run.config, labels, None).sizes for run in sweep.runs])
    few, none = np.isin(sizes, range(1, 32)).sum(axis=1), (sizes == 0).sum(axis=1)
    assert sweep.notes == [
        f"{min(few)} to {max(few)} of the 100 clients have fewer examples than a batch, and use "
        "what they have",
        f"{min(none)} to {max(none)} of the 100 clients have no examples, and sit out",
    ]
    assert load(SKEWED, "partition=iid").notes == [
        "dirichlet_alpha has no effect: no run of this sweep uses it"
    ]


def test_client_ids_are_offered_and_then_count_as_data(load, mistakes, tmp_path):
    (tmp_path / "t.csv").write_text(TABLE)
    assert 'set partition = "natural" and clients = 3' in load(OWN, "clients=2").notes[0]
    assert "needs clients = 3" in mistakes(OWN, "partition=natural")[0]
    assert "mnist has none" in mistakes("[base]", "partition=natural")[0]

    def checksums():
        runs = load(OWN, "clients=3", "partition=natural,iid").runs
        return [run.checksums({run.dataset: load_dataset(run.dataset).checksum}) for run in runs]

    before = checksums()
    (tmp_path / "t.csv").write_text(TABLE.replace("p0", "p9"))
    assert [old == new for old, new in zip(before, checksums(), strict=True)] == [False, True]


def test_a_wrong_partition_of_the_users_is_refused_before_any_run(load, mistakes, tmp_path):
    code = """
        import numpy as np
        def even(labels, clients, rng, *, past=0):
            return np.array_split(rng.permutation(len(labels)) + past, clients)
        def short(labels, clients):
            return [np.arange(5)]
    """
    write_files(tmp_path, {"deal.py": code})
    text = "[base]\npartition = 'deal.py:%s'"
    assert load(text % "even").notes == []
    assert "from 0 to 59999" in mistakes(text % "even", "partition_options.past=1")[0]
    assert "a list of 20 arrays" in mistakes(text % "short")[0]


def test_american_spelling_gives_the_same_runs(load, mistakes, tmp_path):
    np.savez(tmp_path / "h.npz", h=np.ones((2, 100, 20), complex), axes="draw antenna client")
    british = """
        [base]
        server_optimiser = "momentum"
        server_optimiser_options.beta = 0.5
        normalise = "standard"
        quantisation_bits = 4
        channel = "h.npz"
        channel_options.normalise = true
    """
    ours, theirs = load(british), load(british.replace("is", "iz"))
    assert (theirs.text, theirs.runs[0].run_id) == (ours.text, ours.runs[0].run_id)
    assert 'normalise" = false' in load(british, "channel_options.normalize=false").text
    assert "given twice" in mistakes(british + "normalize = 'unit'")[0]

    config = Config(server_optimizer="adam", server_optimizer_options={"beta1": 0.5})
    assert config == Config(server_optimiser="adam", server_optimiser_options={"beta1": 0.5})
    assert config.replace(server_optimizer="sgd").server_optimiser == "sgd"
    with pytest.raises(InputError, match="given twice"):
        Config(normalise="unit", normalize="standard")


def test_a_folder_of_images_is_found_beside_the_sweep_with_or_without_its_slash(load, tmp_path):
    for index in range(10):
        (folder := tmp_path / "photos" / "ab"[index % 2]).mkdir(parents=True, exist_ok=True)
        Image.new("L", (10, 10), 9 * index).save(folder / f"{index}.png")
    sweeps = [load(f"[base]\nclients = 2\ndataset = '{name}'") for name in ("photos", "./photos/")]
    sweeps.append(load(sweeps[0].text))
    assert {sweep.runs[0].config.dataset for sweep in sweeps} == {f"{tmp_path}/photos/"}


def test_the_data_command_shows_how_a_table_is_understood(tmp_path):
    (tmp_path / "t.csv").write_text(TABLE)
    shown = airsweep("data", "t.csv", "--set", "dataset_options.label=2", cwd=tmp_path).stdout
    for words in ("labels: column 2 ('Art')", "24 for training and 6", "2 (x, y)", "clients: 3"):
        assert words in shown

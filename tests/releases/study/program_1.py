"""A program against the manual of format 1."""

from sim import Config, InputError, Record, simulate

FIELDS = [
    "round",
    "accuracy",
    "loss",
    "class_accuracy",
    "channel_uses",
    "symbol_nmse",
    "aggregation_nmse",
]
SMALL = {"dataset": "digits.npz", "rounds": 2, "clients": 4, "batch_size": 8}


def show(records):
    for record in records:
        assert isinstance(record, Record)
        print([getattr(record, name) for name in FIELDS])


# The paper's radio, which no small sweep has.
config = Config(scheme="blue", dataset="mnist-mini", snr_db=20, rounds=1, batch_size=10)
print(config.antennas, config.sparsity, config.global_lr, config.scheme_options)
show(simulate(config))

# An engine's name holds whatever `auto` may come to choose.
show(simulate(Config(scheme="sum-same", **SMALL), None, engine="torch", threads=1, device="cpu"))
show(simulate(Config(scheme="genie", **SMALL), data_dir=None, engine="fused", threads=2))

own = Config(
    scheme="parts_1.py:RandomEntries",
    scheme_options={"entries": 10},
    model="models_1.py:perceptron",
    recovery="parts_1.py:thresholding",
    recovery_options={"steps": 2},
    fading_db=[-3, 0],
    **SMALL,
)
show(simulate(own, engine="torch"))

print(Config(scheme="SUM_same", snr_db=20).scheme, Config(seed=1) == Config(seed=1.0))
for bad in ({"clients": 0}, {"no_such_key": 1}, {"pilot_length": 1, **SMALL}):
    try:
        show(simulate(Config(**bad)))
    except InputError:
        print("refused", bad)
print("done")

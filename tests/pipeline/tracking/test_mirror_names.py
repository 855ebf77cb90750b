from pipeline.tracking.names import axes_of, run_name


def names(**columns):
    rows = len(next(iter(columns.values())))
    columns = {"run_id": list("abc")[:rows], "scheme": ["blue"] * rows, **columns}
    return [run_name(columns, row, axes_of(columns)) for row in range(rows)]


def test_names_show_what_varies_with_the_seed_last():
    assert names(
        seed=[0, 0, 1],
        scheme=["genie", "blue", "blue"],
        snr_db=[None, 10.0, 2.5],
        antennas=[None, 100, 100],
    ) == ["genie seed=0", "blue snr_db=10 seed=0", "blue snr_db=2.5 seed=1"]


def test_a_parameter_set_in_one_run_only_tells_it_apart():
    assert names(fading_min_db=[-40.0, None], fading_db=[None, [-3.0, 0.0]]) == [
        "blue",
        "blue fading_db=[-3, 0]",
    ]


def test_long_names_are_cut_and_stay_distinct():
    first, second = names(
        fading_min_db=[None, None], fading_db=[[0.5] * 99 + [1.0], [0.5] * 99 + [2.0]]
    )
    assert first != second and len(first) == len(second) == 250

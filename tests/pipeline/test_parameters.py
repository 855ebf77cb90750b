import pytest

from pipeline.parameters import columns_of, describe_values, exact_text, value_text, varying

GENIE = {"scheme": "genie", "snr_db": None, "fading_min_db": None, "fading_db": None}
BLUE = {"scheme": "blue", "snr_db": 30.0, "fading_min_db": -40.0, "fading_db": None}
LISTED = BLUE | {"fading_min_db": None, "fading_db": [-3.0, 0.0]}
GAIN = "scheme_options.gain"


@pytest.mark.parametrize(
    ("rows", "keys"),
    [
        ([GENIE, BLUE], ["scheme"]),
        ([GENIE, BLUE, BLUE | {"snr_db": 0.0}], ["scheme", "snr_db"]),
        ([GENIE, LISTED], ["scheme"]),
        ([BLUE, LISTED], ["fading_db"]),
        ([GENIE, BLUE | {GAIN: 2}], ["scheme"]),
        ([BLUE | {GAIN: None}, BLUE | {GAIN: 2}], [GAIN]),
        ([BLUE | {"run_id": "a"}, BLUE | {"run_id": "b"}], []),
    ],
)
def test_null_is_a_value_only_where_the_parameter_has_an_effect(rows, keys):
    assert varying(columns_of(rows, len(rows))) == keys


@pytest.mark.parametrize(
    ("value", "short", "exact"),
    [
        (30.0, "30", "30"),
        (1e-4, "0.0001", "0.0001"),
        (1 / 3, "0.33333333", "0.3333333333333333"),
        (True, "true", "true"),
        ([-10.0, 0.5], "[-10 0.5]", "[-10, 0.5]"),
        ("v1.0\tb", "v1.0 b", "v1.0\tb"),
    ],
)
def test_values_read_as_tables_and_mlflow_have_stored_them(value, short, exact):
    assert (value_text(value), exact_text(value)) == (short, exact)


def test_a_description_leaves_out_what_has_no_effect():
    assert describe_values(LISTED, LISTED) == "scheme=blue snr_db=30 fading_db=[-3, 0]"


def test_an_option_whose_default_is_nan_does_not_vary():
    assert varying({"scheme": ["a", "a"], "scheme_options.x": [float("nan"), float("nan")]}) == []

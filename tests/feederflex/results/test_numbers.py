"""The fast writer of floats, against Python's own."""

import numpy as np

from feederflex.results.numbers import number_rows


def test_every_float_is_written_as_str_writes_it():
    random = np.random.default_rng(0)
    tens = 10.0 ** np.arange(-8, 20)
    values = np.concatenate(
        [
            np.frombuffer(random.bytes(8 * 2000)),
            random.normal(size=20_000) * random.choice(tens, 20_000),
            random.integers(2**20, size=2000) / 2.0 ** random.integers(30, size=2000),
            random.integers(2**52, 2**53, size=2000) / 2.0 ** random.integers(12, size=2000),
            *(tens, -tens, np.nextafter(tens, 0), np.nextafter(tens, np.inf)),
            [0.0, -0.0, np.nan, np.inf, -np.inf, 5e-324],
        ]
    ).reshape(-1, 2)
    assert number_rows(values) == [f"{first},{second}" for first, second in values.tolist()]


def test_what_is_not_finite_can_be_left_out_and_a_row_can_be_empty():
    assert number_rows(np.array([[np.nan, 1e-7, -np.inf]]), not_finite="") == [",1e-07,"]
    assert number_rows(np.zeros((2, 0))) == ["", ""]

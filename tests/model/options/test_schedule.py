import numpy as np
import pytest

import fracpde as fp
from fracpde.model.options.recording import Recording
from fracpde.model.options.schedule import Schedule


@pytest.mark.parametrize(
    ("end", "step", "steps"), [(0.3, 0.1, 3), (2000, 0.01, 200_000), (1e-9, 1e-12, 1000)]
)
def test_rounding_adds_no_step(end, step, steps):
    assert Schedule(end, step).steps == steps


def test_a_step_that_does_not_divide_the_end_is_shortened_with_a_warning():
    with pytest.warns(fp.FracpdeWarning, match="4 steps of 0.25"):
        assert Schedule(1, 0.3).step == 0.25


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"times": [0.7, 0.1, 0.1, 1]}, [0, 0.1, 0.7, 1]),
        ({"times": []}, [0, 1]),
        ({"every": 0.3}, [0, 0.3, 0.6, 0.9, 1]),
        ({"every": 5}, [0, 1]),
        ({"per_decade": 1, "first": 1e-3}, [0, 1e-3, 1e-2, 0.1, 1]),
        ({}, np.arange(21) / 20),
    ],
)
def test_frames_include_the_start_and_the_end_once(keys, expected):
    assert Recording(**keys).frame_times(Schedule(1, steps=100)).tolist() == list(expected)


@pytest.mark.parametrize("steps", [1, 7, 29, 31, 101, 1024, 99_991])
def test_default_frames_are_about_twenty_and_fall_on_steps(steps):
    numbers = Recording().frame_times(Schedule(3, steps=steps)) * steps / 3
    assert min(steps, 14) < len(numbers) <= 32
    np.testing.assert_allclose(numbers, numbers.round(), atol=1e-8)

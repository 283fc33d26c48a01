import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from ssmjax.learning.grid_search import greedy_search
from tests.oracles.seasonal import full_grid

# Few distinct values, so that ties are common.
tables = arrays(int, array_shapes(max_dims=3, max_side=4), elements=st.integers(0, 3), fill=st.nothing())


def search(table, **options):
    table = np.asarray(table)
    grid = {name: range(size) for name, size in zip("abc", table.shape, strict=False)}
    return greedy_search(lambda **index: table[tuple(index.values())], grid, **options)


@given(tables)
def test_a_large_width_is_the_full_grid(table):
    result = search(table, width=sum(table.shape))
    assert tuple(result.best.values()) == full_grid(table)


@given(tables, st.integers(1, 3))
def test_the_result_is_least_within_the_width(table, width):
    best = tuple(search(table, width=width).best.values())
    near = [index for index in np.ndindex(table.shape) if np.abs(np.subtract(index, best)).sum() <= width]
    assert table[best] == min(table[index] for index in near)


def test_width_decides_whether_a_bump_is_crossed():
    assert search([3, 2, 5, 1]).best == {"a": 1}
    assert search([3, 2, 5, 1], width=2).losses == (3, 2, 1)


def test_ties_go_to_the_fewest_steps_and_then_to_the_first():
    assert search([[1, 1, 0], [0, 1, 1]], width=2).best == {"a": 1, "b": 0}
    assert search([[1, 0], [0, 1]]).best == {"a": 0, "b": 1}


def test_nothing_is_evaluated_twice_and_the_best_is_refitted_once():
    calls, refits = [], []

    def loss(a, b):
        calls.append((a, b))
        return (a - 3) ** 2 + (b - 20) ** 2

    grid = {"a": range(6), "b": [0, 10, 20, 30]}
    result = greedy_search(loss, grid, refit=lambda **best: refits.append(best) or "model")
    assert len(calls) == len(set(calls)) == len(result.trials) < 24
    assert refits == [{"a": 3, "b": 20}]
    assert result.model == "model"


def test_fixed_values_are_kept_and_leave_nothing_to_evaluate():
    assert search([[0, 1], [3, 2]], fixed={"a": 1}).best == {"a": 1, "b": 1}
    result = greedy_search(pytest.fail, {"a": [1, 2], "b": [3]}, fixed={"a": 7}, refit=dict)
    assert result == ({"a": 7, "b": 3}, (), (), {"a": 7, "b": 3})


def test_nan_never_wins():
    assert search([np.nan, 2, np.nan]).best == {"a": 1}
    with pytest.raises(ValueError, match="not finite"):
        search([np.nan, np.inf, 0])


def test_progress_goes_to_standard_error(capsys):
    search([3, 2, 5])
    assert capsys.readouterr() == ("", "")
    search([3, 2, 5], progress=True)
    out, error = capsys.readouterr()
    assert not out
    assert "3 tried; loss 2 at a=1" in error


@pytest.mark.parametrize(
    ("grid", "options", "message"),
    [
        ({"a": []}, {}, "is empty"),
        ({"a": 3}, {}, "must list"),
        ({"a": [1]}, {"fixed": {"b": 1}}, "the grid has only"),
        ({"a": [1]}, {"width": 0}, "width"),
    ],
)
def test_bad_arguments(grid, options, message):
    with pytest.raises(ValueError, match=message):
        greedy_search(pytest.fail, grid, **options)

"""Labelled correlations and probabilities are matched by label."""

from itertools import permutations, product

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxuq as uq

NAMES = ["a", "b", "c"]
MATRIX = np.array([[1, 0.1, 0.5], [0.1, 1, -0.3], [0.5, -0.3, 1]])
TABLE = pd.DataFrame(MATRIX, NAMES, NAMES)
SHARES = [0.5, 0.3, 0.2]


def copula(table, names=NAMES):
    laws = {name: uq.normal(0.0, 1.0) for name in names}
    return uq.Inputs(laws, copula_correlation=table).copula_correlation


def probabilities(law):
    return uq.Inputs({"n": law})["n"].probabilities


def test_a_correlations_rows_and_columns_may_be_in_any_order():
    for rows, columns in product(map(list, permutations(NAMES)), repeat=2):
        assert_array_equal(copula(TABLE.loc[rows, columns]), MATRIX)
    backwards = TABLE.iloc[::-1, ::-1]
    assert_array_equal(copula(backwards.reset_index(drop=True)), MATRIX)
    assert_array_equal(copula(backwards.set_axis(range(3), axis=1)), MATRIX)
    assert_array_equal(copula(pd.DataFrame(MATRIX)), MATRIX)
    assert_array_equal(copula(TABLE, ["c", "a"]), [[1, 0.5], [0.5, 1]])


@pytest.mark.parametrize(
    "table",
    [
        TABLE.rename(columns={"b": "B"}),
        TABLE.rename(index={"b": "a"}),
        pd.DataFrame(MATRIX).iloc[::-1, ::-1],
    ],
)
def test_a_correlation_with_other_labels_is_refused(table):
    with pytest.raises(ValueError, match=r"must name each input once.*'b'"):
        copula(table)


@pytest.mark.parametrize(
    ("make", "items"),
    [(uq.categorical, NAMES), (uq.categorical, [1, 2, 3]), (uq.discrete, [0.5, 2, 7])],
)
def test_probabilities_are_matched_by_label_or_by_row(make, items):
    table = pd.DataFrame({"item": items, "share": SHARES}, index=[10, 11, 12])
    for order in map(list, permutations(range(3))):
        given = {items[i]: SHARES[i] for i in order}
        assert_allclose(probabilities(make(items, given)), SHARES)
        assert_allclose(probabilities(make(items, pd.Series(given))), SHARES)
        assert_allclose(probabilities(make(table["item"], table["share"].iloc[order])), SHARES)
    assert_allclose(probabilities(make(items, pd.Series(SHARES))), SHARES)


def test_probabilities_in_a_dictionary_may_be_traced():
    assert jax.grad(lambda p: uq.discrete([4, 6], {6: p, 4: 1 - p}).mean)(0.3) == pytest.approx(2)


def test_a_mixtures_weights_are_paired_by_row():
    parts = pd.Series({"calm": uq.normal(0.0, 1.0), "storm": uq.normal(10.0, 1.0)})
    assert uq.mixture(parts, pd.Series({"storm": 0.1, "calm": 0.9})).mean == pytest.approx(1)


@pytest.mark.parametrize(
    ("law", "cause"),
    [
        (uq.categorical(["a", "b"], pd.Series({"a": 0.9, "B": 0.1})), "'B'"),
        (uq.categorical(["a", "b"], pd.Series([0.9, 0.1], ["a", "a"])), "each once"),
        (uq.discrete([4, 6], pd.Series([0.9, 0.1])[::-1]), "each once"),
        (uq.discrete([2, 0, 1], pd.Series(SHARES)), "values or rows"),
        (uq.categorical({"a": 0.9, "b": 0.1}), r"list\(d\), d"),
    ],
)
def test_unclear_labels_are_refused(law, cause):
    with pytest.raises(ValueError, match=f"'n'.*{cause}"):
        probabilities(law)

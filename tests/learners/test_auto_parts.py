"""auto's compiled loops against plain NumPy and LightGBM, and its regressions against known answers."""

import lightgbm
import numpy as np
import pytest

from pbco_dist.learners.auto import belief, compiled, exploration
from pbco_dist.learners.auto.groups import Groups
from pbco_dist.regression import plain, shape, trees
from pbco_dist.regression.design import Design, table_sums
from pbco_dist.regression.kernels import expand


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    contexts = np.column_stack(
        [rng.lognormal(size=900), rng.integers(2, size=900), rng.integers(5, size=900), rng.random(900)]
    )
    contexts[rng.random(contexts.shape) < 0.05] = np.nan
    return contexts, Design(contexts, np.array([0, 0, 1, 0])), rng


def read(table, places):
    return np.array(
        [np.interp(column, np.arange(len(row)), row) for row, column in zip(table, places.T, strict=True)]
    ).T


def test_places_tables_and_shares_follow_numpy(data):
    contexts, design, rng = data
    for column, knots, count, places in zip(contexts.T, *design.knots[:2], design.places.T, strict=True):
        expected = np.where(np.isnan(column), count, np.interp(column, knots[:count], np.arange(count)))
        assert places == pytest.approx(expected)
    table, amounts = rng.normal(size=design.knots.values.shape), rng.random(900)
    assert table_sums(table, design.places) == pytest.approx(read(table, design.places).sum(axis=1))
    hats = np.maximum(1 - np.abs(design.places[:, :, None] - np.arange(table.shape[1])), 0)
    assert design.share_out(amounts) == pytest.approx(np.einsum("i,ijk->jk", amounts, hats))
    out, columns = np.empty((900, 4)), np.array([3, 0, 0, 2])
    expand(table, columns, design.places, amounts, out)
    assert out == pytest.approx(amounts[:, None] * read(table, design.places[:, columns]))


def test_a_policy_with_trees_follows_numpy_and_lightgbm(data):
    contexts, design, rng = data
    ideal, log_scale = rng.normal(size=(2, *design.knots.values.shape)) / 10
    effects = read(ideal, design.places)
    inputs = np.column_stack([np.where(design.knots.is_label, effects, design.places), 0.5 + effects.sum(axis=1)])
    booster = lightgbm.train(trees.REPEATABLE, lightgbm.Dataset(inputs, np.sin(inputs).prod(axis=1)), 20)
    forest, constants = trees.as_arrays(booster, 2.0), (0.5, 0.1, -0.2, 0.3, 0.5, 0.01)
    policy = compiled.Policy(design.knots, ideal, log_scale, forest, *constants)
    found = belief.start(0.5, 0.1)._replace(policy=policy).aim(contexts)
    scales = np.exp((0.1 + read(log_scale, design.places).sum(axis=1)).clip(-0.2, 0.3))
    ideals = inputs[:, -1] + scales**0.5 * (0.01 + 2 * booster.predict(inputs))
    assert np.array(found) == pytest.approx(np.array([ideals.clip(-0.05, 1.05), scales, scales**0.5]))


def test_sums_by_group_and_the_survey_of_doubts_follow_numpy(data):
    contexts, design, rng = data
    groups, amounts, bins = Groups.of(design), rng.random(900), rng.integers(belief.BINS, size=900)
    expected = np.zeros((*groups.size, belief.BINS))
    np.add.at(expected, (np.arange(5), groups.places, bins[:, None]), amounts[:, None])
    assert groups.sums(amounts, bins) == pytest.approx(expected)

    found = belief.following(design.knots, rng.normal(size=design.knots.values.shape) / 5, 0.5, 0.1)
    uncertainty = compiled.Uncertainty(*(rng.random(own.shape) ** 4 for own in found.uncertainty))
    own_bins = (found.greedy(contexts) * belief.BINS).astype(int).clip(0, belief.BINS - 1)
    wishes = groups.read(uncertainty.far).max(axis=1) * uncertainty.allowance[own_bins]
    out, chances, totals = np.empty((1, 5)), np.empty(belief.BINS), wishes.sum(axis=1)
    assert totals.min() < 1 < totals.max()
    for x, wish, total, near in zip(contexts, wishes, totals, groups.read(uncertainty.near), strict=True):
        compiled.survey(found.policy, uncertainty, x[None], np.empty(5), out, chances)
        assert np.allclose([*out[0, 3:], *chances], [near.max(), min(total, 1), *wish / max(total, 1)])


def test_only_the_columns_that_need_one_get_a_curve():
    rng = np.random.default_rng(0)
    x = rng.random((4000, 6))
    truth, design = np.sin(7 * x[:, 0]) + 2 * x[:, 1], Design(x, np.zeros(6, int))
    found = plain.additive_fit(design, truth + rng.normal(0, 0.5, 4000))
    assert np.std(found.fitted - truth) < 0.06 and 5 < found.freedom < 20


def test_the_shape_finds_a_cliff_and_exploration_keeps_away_from_it():
    rng, found = np.random.default_rng(0), shape.flat(1.0)
    distances = rng.normal(0, 2, 20_000)
    for _ in range(3):
        found = shape.refit(
            found, found.spots(distances), distances + 100 * (distances < -1) * (rng.random(20_000) < 0.5)
        )
    assert found.spots(np.array([-3.0, 1.0, 3.0])).read(found.means) == pytest.approx([47, 1, 3], rel=0.15)
    offset, deviation, _ = exploration.choose(found, 0.01, 0.0, 0.0, np.inf)
    assert offset - 2 * deviation > -1 and offset < 3


def test_exploration_widens_where_noise_could_explain_the_shape():
    rng, found = np.random.default_rng(0), shape.flat(1.0)
    found = shape.refit(found, found.spots(rng.normal(size=5000)), rng.normal(size=5000))
    assert exploration.choose(found, 0.001, 0.0, 0.0, np.inf)[1] > 1

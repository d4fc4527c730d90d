import pickle

import numpy as np
import pytest
import reference
from scipy import stats

import borps
from borps import simulate

SLOPES = {
    "single": [3],
    "single-null": [0],
    "multiple": [3, 2],
    "multiple-partial-null": [3, 0],
}
LAWS = {"normal": stats.norm, "laplace": stats.laplace}


@pytest.mark.parametrize("q", [0.25, 0.75])
@pytest.mark.parametrize("errors", LAWS)
@pytest.mark.parametrize("design", simulate.DESIGNS)
def test_the_true_values_generate_the_data(design, errors, q):
    data = simulate.dataset(design, q, errors=errors, n=40_000, rng=0)
    assert data.beta.tolist() == SLOPES[design]
    assert set(data.y) == {1, 2, 3}
    for column, width in zip(data.X.T, (4, 2), strict=False):
        assert stats.kstest(column, stats.uniform(0, width).cdf).pvalue > reference.P_LIMIT

    def largest_z(law):
        """Compare P(y <= c | x) under an error whose q-quantile is zero with the data."""
        error = law(scale=12 if design == "single-null" else 1)
        chance = error.cdf(data.delta - (data.X @ data.beta)[:, None] + error.ppf(q))
        miss = (data.y[:, None] <= [1, 2]) - chance
        probes = np.vstack([np.ones(len(data.y)), data.X.T])
        z = probes @ miss / np.sqrt(probes**2 @ (chance * (1 - chance)))
        near = np.abs(chance - 0.5) > 0.4  # the tails tell the two laws apart
        tails = (miss * np.sign(chance - 0.5))[near].sum()
        return max(np.abs(z).max(), abs(tails) / np.sqrt(1 + (chance * (1 - chance))[near].sum()))

    other = LAWS["normal" if errors == "laplace" else "laplace"]
    assert largest_z(LAWS[errors]) < reference.Z_LIMIT
    if design != "single-null":  # two cutpoints near the quantile say little of the law
        assert largest_z(other) > reference.Z_LIMIT


def test_ratios_and_cutpoints():
    data = simulate.dataset("multiple", 0.25, rng=0)
    assert data.X.shape == (300, 2)
    assert (data.delta.tolist(), data.ratio.tolist()) == ([5, 8], [3 / 8, 2 / 8])
    null = simulate.dataset("single-null", 0.75, rng=0)
    assert null.delta[-1] == pytest.approx(8 - 12 * 0.67449, abs=1e-4)
    assert str(null.ratio) == "[0.]"


def test_seeds_and_pickles():
    first, again, other = (simulate.dataset("single", rng=seed) for seed in (1, 1, 2))
    restored = pickle.loads(pickle.dumps(again))
    np.testing.assert_equal(vars(restored), vars(first))
    assert not np.array_equal(first.X, other.X)
    with pytest.raises(ValueError, match="newer borps"):
        restored.__setstate__(first.__getstate__() | {"format": 10**6})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"design": "double"}, "design must be one of"),
        ({"errors": "t"}, "errors must be one of"),
        ({"quantile": 25}, "between 0 and 1"),
        ({"quantile": [0.25, 0.5]}, "one quantile"),
        ({"n": 0}, "at least 1"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        simulate.dataset(**{"design": "single"} | arguments)


@pytest.mark.filterwarnings("ignore::borps.ConvergenceWarning")  # the sweep's scale mixes slowly
@pytest.mark.parametrize("q", [0.25, 0.5, 0.75])
@pytest.mark.parametrize("design", ["single", "multiple"])
def test_the_paper_and_auto_samplers_agree_on_the_ratio(design, q):
    """With 100 effective draws or more the Monte Carlo error is under 0.1 SD; allow half an SD."""
    data = simulate.dataset(design, q, rng=0)
    model = borps.Model(data.X, data.y)
    auto = model.fit(q, scale="ratio", intervals="posterior", rng=0).summary()
    paper = model.fit(q, sampler="paper", draws=40_000, rng=0).summary()
    assert paper["ess"].min() > 100
    assert ((paper["estimate"] - auto["estimate"]).abs() / auto["sd"]).max() < 0.5

"""Bad arguments are refused, with the cause, before any sampling."""

import numpy as np
import pytest
from reference import ordinal_data

import borps
from borps._runtime import cpu as _cpu

MODEL = borps.Model(*ordinal_data())
PAPER = {"sampler": "paper"}


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(rng=0)


@pytest.mark.parametrize("method", [MODEL.fit, MODEL.fit_joint])
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"quantiles": 0}, "between 0 and 1"),
        ({"quantiles": [0.5, 1]}, "between 0 and 1"),
        ({"quantiles": 50}, "write 0.5"),
        ({"quantiles": np.nan}, "not nan"),
        ({"quantiles": 1e-9}, "too extreme"),
        ({"quantiles": [0.3, 0.1 + 0.2]}, "0.3 is repeated"),
        ({"quantiles": []}, "non-empty"),
        ({"quantiles": [[0.1, 0.5]]}, "flat"),
        ({"quantiles": "median"}, "'median'"),
        ({"draws": 0}, "draws must be at least 1"),
        ({"draws": 10.5}, "draws must be an integer"),
        ({"draws": 10**12}, "limit on this machine"),
        ({"warmup": -1}, "warmup must be at least 0"),
        ({"chains": True}, "chains must be an integer"),
        ({"threads": 0}, "threads must be at least 1"),
        ({"rng": -1}, "rng must be"),
        ({"rng": "seed"}, "rng must be"),
    ],
)
def test_settings(method, settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        method(**settings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sampler": "nuts"}, "'auto', 'collapsed', 'paper'"),
        ({"prior": {"scale": 1}}, "NormalPrior"),
        ({"prior": borps.PaperPrior()}, "NormalPrior"),
        ({"prior": borps.NormalPrior(scale=[1, 2, 3])}, "3 values, but the model has 2"),
        ({"prior": borps.NormalPrior(), **PAPER}, "PaperPrior"),
        ({"prior": borps.PaperPrior(b0=[1]), **PAPER}, "b0 has 1 values"),
        ({"prior": borps.PaperPrior(B0=np.eye(3)), **PAPER}, "B0 has shape"),
    ],
)
def test_samplers_and_their_priors(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        MODEL.fit(**settings)


@pytest.mark.parametrize(
    ("prior", "name", "value"),
    [
        (borps.NormalPrior, "scale", 0),
        (borps.NormalPrior, "scale", np.inf),
        (borps.NormalPrior, "mean", np.nan),
        (borps.NormalPrior, "mean", "flat"),
        (borps.LassoPrior, "shape", -1),
        (borps.LassoPrior, "rate", [1, 2]),
        (borps.PaperPrior, "c0", 0),
        (borps.PaperPrior, "B0", [1, -1]),
        (borps.PaperPrior, "B0", [[1, 2], [2, 1]]),
        (borps.PaperPrior, "B0", [[1, 0.5], [0, 1]]),
        (borps.PaperPrior, "interval", (1, 1)),
        (borps.PaperPrior, "interval", 5),
        (borps.PaperPrior, "interval", (-np.inf, np.inf)),
    ],
)
def test_bad_priors(prior, name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        prior(**{name: value})


@pytest.mark.parametrize(
    ("mass", "message"),
    [({"weights": 1 + np.arange(300) % 2}, "survey weights"), ({"counts": [10**10] * 300}, "GiB")],
)
def test_the_papers_sampler_needs_a_latent_for_each_observation(mass, message):
    with pytest.raises(ValueError, match=message):
        borps.Model(*ordinal_data(), **mass).fit(**PAPER)


def test_the_papers_sampler_refuses_columns_that_round_to_collinear():
    X, y = ordinal_data()
    with pytest.raises(ValueError, match="standardize=True"):
        borps.Model(X + 1e9, y).fit(draws=100, warmup=100, **PAPER)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.coef("raw"), "'ratio', 'spacing', 'sigma'"),
        (lambda fit: fit.summary(level=95), "such as 0.95"),
        (lambda fit: fit.bootstrap(1), "replicates must be at least 2"),
        (lambda fit: fit.bootstrap(10**12), "limit on this machine"),
        (lambda fit: fit.bootstrap(executor=4), "Executor"),
    ],
)
def test_arguments_of_results(fit, call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(fit)


def test_quantiles_can_be_looked_up_as_they_were_meant():
    assert MODEL.fit(np.arange(0.1, 0.35, 0.1), rng=0).quantiles == [0.1, 0.2, 0.3]
    assert MODEL.fit(np.float32(0.1), rng=0).quantiles == [0.1]


def test_choosing_a_build():
    assert _cpu.choose_build("", ("baseline", "avx2")) == "avx2"
    assert _cpu.choose_build("Baseline", ("baseline", "avx2")) == "baseline"
    with pytest.raises(ImportError, match=r"cannot run that build.*baseline, avx2"):
        _cpu.choose_build("avx512", ("baseline", "avx2"))
    with pytest.raises(ImportError, match="no such build"):
        _cpu.choose_build("fast", ("baseline",))

"""The compiled code refuses bad shapes and codes, so that no call can crash the interpreter."""

import numpy as np
import pytest

X = np.arange(12.0).reshape(6, 2) ** 0.5
ROWS = {
    "X": X,
    "codes": np.array([0, 0, 1, 1, 2, 2], dtype=np.int32),
    "levels": 3,
    "order": np.arange(6),
    "weight": np.ones(6),
    "centre": np.zeros(2),
    "scale": np.ones(2),
}
PRIOR = {"mean": np.zeros(4), "precision": np.ones(4)}
SWEEP = {"quantile": 0.5, "parameters": [0, 0, 0, 1], "mean": [0, 0], "precision": np.eye(2)}
MOVE = {"start": np.zeros(4), "centre": np.zeros(4), "factor": np.eye(4)}
REFUSED = (TypeError, ValueError, OverflowError, MemoryError)


@pytest.fixture
def rows(kernel):
    return kernel.Rows(**ROWS)


@pytest.fixture
def target(kernel, rows):
    return kernel.LaplaceTarget(rows, kernel.Monitor(), quantile=0.5, **PRIOR)


def cases(*changes):
    return pytest.mark.parametrize("change", changes, ids=lambda change: "-".join(change))


@cases(
    {"X": None},
    {"X": X[:5]},
    {"X": np.asfortranarray(X)},
    {"X": X.astype(np.float32)},
    {"X": X * np.nan},
    {"codes": ROWS["codes"] + 1},
    {"codes": ROWS["codes"] - 1},
    {"codes": ROWS["codes"][::-1].copy()},
    {"levels": 1},
    {"levels": 2**60},
    {"order": np.arange(6) + 1},
    {"order": np.arange(6) - 1},
    {"order": np.arange(0), "weight": np.ones(0)},
    {"weight": np.ones(5)},
    {"weight": -np.ones(6)},
    {"centre": np.zeros(3)},
    {"scale": np.zeros(2)},
)
def test_rows(kernel, change):
    with pytest.raises(REFUSED):
        kernel.Rows(**ROWS | change)


@cases(
    {"quantile": 0.0},
    {"quantile": np.nan},
    {"mean": np.zeros(3), "precision": np.ones(3)},
    {"mean": np.zeros(5), "precision": np.ones(5)},
    {"precision": np.ones(3)},
    {"anchor": 2},
    {"anchor": -1},
    {"gap_scales": [1.0]},
    {"gap_scales": [1.0, 0.0]},
    {"lasso": (1.0, 1.0)},
)
def test_target(kernel, rows, change):
    with pytest.raises(REFUSED):
        kernel.LaplaceTarget(rows, kernel.Monitor(), **PRIOR | {"quantile": 0.5} | change)


def test_joint_target_needs_room_for_its_parameters(kernel, rows):
    with pytest.raises(ValueError, match="wrong length"):
        kernel.JointTarget(rows, kernel.Monitor(), least_linear_scale=0.2, **PRIOR)


@pytest.mark.parametrize("method", ["evaluate", "log_likelihood", "unconstrain", "constrain"])
@pytest.mark.parametrize("vectors", [None, np.zeros(4), np.zeros((1, 3)), np.zeros((1, 5))])
def test_target_methods(target, method, vectors):
    with pytest.raises(REFUSED):
        getattr(target, method)(vectors)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 1e300])
def test_a_wild_point_has_no_density(target, value):
    assert (target.evaluate(np.diag([value] * 4))[0] == -np.inf).all()


@cases(
    {"parameters": [0, 0, 1]},
    {"parameters": [0, 0, 1, 0]},
    {"parameters": [np.nan, 0, 0, 1]},
    {"precision": np.eye(3)},
    {"scale_prior": (-9.0, 1.0)},
    {"interval": (0.0,)},
    {"lasso": (1.0, 1.0)},
    {"sigma": 0.0},
    {"parameters": [1, 0, 0, 1], "latent": 1.0},
)
def test_sweep(kernel, rows, change):
    with pytest.raises(REFUSED):
        kernel.Sweep(rows, kernel.Monitor(), **SWEEP | change)


@cases(
    {"start": np.zeros(3)},
    {"start": np.full(4, 1e200)},
    {"factor": np.zeros((4, 4))},
    {"factor": np.eye(5)},
    {"steps": np.nan},
    {"length": 0.0},
)
def test_move(kernel, target, change):
    with pytest.raises(REFUSED):
        kernel.SplitHMC(target, **MOVE | change)


def test_runs(kernel, rows, target, stream):
    move, monitor = kernel.SplitHMC(target, **MOVE), kernel.Monitor()
    sweep = kernel.Sweep(rows, monitor, **SWEEP)
    longer = kernel.Sweep(rows, monitor, **SWEEP | {"parameters": [0, 0, 0, 1, 0]}, lasso=(1, 1))
    weighted = kernel.Rows(**ROWS | {"weight": np.full(6, 2.0)})
    for call in [
        lambda: kernel.run_hmc(None, stream, 1),
        lambda: kernel.run_hmc(move, None, 1),
        lambda: kernel.run_hmc(move, stream, -1),
        lambda: kernel.run_hmc(move, stream, 1, sweep=sweep, period=0),
        lambda: kernel.run_hmc(move, stream, 1, sweep=longer),
        lambda: kernel.run_sweeps(sweep, stream, -1, 1),
        lambda: kernel.run_sweeps(sweep, stream, 0, 2**62),
        lambda: kernel.Sweep(weighted, monitor, **SWEEP),
        lambda: kernel.Sweep(None, monitor, **SWEEP),
        lambda: kernel.Rows.__new__(kernel.Rows),
        lambda: kernel.SplitHMC.__new__(kernel.SplitHMC),
        lambda: kernel.apply_joint_cdf(np.zeros(3), [1.0], [1.0, 1.0]),
        lambda: kernel.apply_joint_cdf(np.zeros(3), [], []),
        lambda: kernel.run_hmc(move, stream, 1, independent=-1),
        lambda: kernel.run_refits(move, rows, np.ones((1, 6)), stream, 0, 0, 1),
        lambda: kernel.run_refits(move, weighted, np.ones((1, 5)), stream, 0, 0, 1),
        lambda: kernel.run_refits(move, weighted, np.full((1, 6), np.nan), stream, 0, 0, 1),
        lambda: kernel.resample_counts(np.array([2, -1]), stream, 0, 1),
        lambda: rows.moments(np.ones((1, 7))),
        lambda: kernel.sum_joint_cdf([[1.0]], [[1.0]], [[0.0]], [[1, 1]], spreads=[[[0, 0]]]),
        lambda: kernel.sum_joint_cdf([[1.0]], [[1.0]], [[0.0]], [[1, 1]], [], spreads=[[[0]]]),
        lambda: kernel.apply_laplace_cdf(None, 0.5),
        lambda: kernel.probe_draws("gamma", stream, 1, np.nan),
    ]:
        with pytest.raises(REFUSED):
            call()


@pytest.mark.parametrize("latent", [np.nan, np.inf, 1e308])
def test_a_sweep_from_a_wild_start_ends(kernel, rows, stream, latent):
    free = {"scale_prior": (1.0, 1.0), "interval": (-5.0, 5.0)}
    sweep = kernel.Sweep(rows, kernel.Monitor(), **SWEEP, **free, latent=latent)
    assert kernel.run_sweeps(sweep, stream, 0, 20)[0].shape == (20, 4)


def test_a_stopped_chain_raises(kernel, rows, stream):
    monitor = kernel.Monitor()
    monitor.stop()
    with pytest.raises(kernel.Stopped):
        kernel.run_sweeps(kernel.Sweep(rows, monitor, **SWEEP), stream, 2**60, 1)

"""NumPyro's NUTS on the proportional-odds model with a random intercept, under the same priors."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer import NUTS

jax.config.update("jax_enable_x64", True)
_ERROR_SD = np.pi / np.sqrt(3)


def sample(
    X: np.ndarray, y: np.ndarray, group: np.ndarray, *, centred: bool, warmup: int, draws: int
) -> tuple[float, np.ndarray]:
    """Return the CPU seconds for the kept draws alone, and their slopes, cutpoints and SD."""
    centre, scale, p = X.mean(axis=0), X.std(axis=0), X.shape[1]
    Z, at_sd = jnp.asarray((X - centre) / scale), p + y.max()

    def cutpoints(point: Any) -> Any:
        gaps = jnp.exp(point[..., p + 1 : at_sd])
        return jnp.cumsum(jnp.concatenate([point[..., p : p + 1], gaps], axis=-1), axis=-1)

    def potential(point: Any) -> Any:
        sd, own = jnp.exp(point[at_sd]), point[at_sd + 1 :]
        effects, standard = (own, own / sd) if centred else (sd * own, own)
        edges = jnp.concatenate([jnp.array([-1e3]), cutpoints(point), jnp.array([1e3])])
        eta = Z @ point[:p] + effects[group]
        probability = jax.nn.sigmoid(edges[y + 1] - eta) - jax.nn.sigmoid(edges[y] - eta)
        prior = -0.5 * ((point[:p] / (10 * _ERROR_SD)) ** 2).sum() - sd / _ERROR_SD
        prior -= 0.5 * (standard**2).sum() + centred * len(own) * point[at_sd]
        return -(jnp.log(probability).sum() + prior + point[p + 1 : at_sd + 1].sum())

    kernel = NUTS(potential_fn=potential)
    start = 0.3 * np.random.default_rng(0).normal(size=at_sd + 2 + group.max())
    state = kernel.init(jax.random.key(0), warmup, jnp.asarray(start), (), {})

    def step(state: Any, _: None) -> tuple[Any, Any]:
        state = kernel.sample(state, (), {})
        return state, state.z[: at_sd + 1]

    state, _ = jax.block_until_ready(jax.lax.scan(step, state, length=warmup))
    run = jax.jit(lambda state: jax.lax.scan(step, state, length=draws)[1]).lower(state).compile()
    began = time.process_time()
    points = np.asarray(run(state))
    seconds, beta = time.process_time() - began, points[:, :p] / scale
    delta = cutpoints(points) + (beta @ centre)[:, None]
    return seconds, np.column_stack([beta, delta, np.exp(points[:, at_sd])])[None]

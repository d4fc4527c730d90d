"""NumPyro's NUTS on the same collapsed posterior as the default sampler."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer import NUTS

from benchmarks.common import Data

jax.config.update("jax_enable_x64", True)


def prepare(data: Data, q: float, draws: int) -> Callable[[], np.ndarray]:
    """Warm up and compile. Return what makes the kept draws alone, in the data's units."""
    X, y = data
    centre, scale, p = X.mean(axis=0), X.std(axis=0), X.shape[1]
    Z, prior_sd = jnp.asarray((X - centre) / scale), 10 * np.hypot(q, 1 - q) / (q * (1 - q))

    def cutpoints(point: Any) -> Any:
        steps = jnp.concatenate([point[..., p : p + 1], jnp.exp(point[..., p + 1 :])], axis=-1)
        return jnp.cumsum(steps, axis=-1)

    def potential(point: Any) -> Any:
        edges = jnp.concatenate([jnp.array([-1e6]), cutpoints(point), jnp.array([1e6])])
        low, high, eta = edges[y], edges[y + 1], Z @ point[:p]
        t = jnp.clip(eta, low, high)
        inside = 1 - q * jnp.exp((1 - q) * (low - t)) - (1 - q) * jnp.exp(q * (t - high))
        likelihood = (jnp.log(inside) - jnp.maximum(q * (t - eta), (q - 1) * (t - eta))).sum()
        return 0.5 * ((point[:p] / prior_sd) ** 2).sum() - likelihood - point[p + 1 :].sum()

    kernel, warmup = NUTS(potential_fn=potential, dense_mass=True), 1000
    state = kernel.init(jax.random.key(0), warmup, jnp.zeros(p + y.max()), (), {})

    def step(state: Any, _: None) -> tuple[Any, Any]:
        state = kernel.sample(state, (), {})
        return state, state.z

    state, _ = jax.lax.scan(step, state, length=warmup)
    run = jax.jit(lambda state: jax.lax.scan(step, state, length=draws)[1]).lower(state).compile()

    def sample() -> np.ndarray:
        points = np.asarray(run(state))
        beta = points[:, :p] / scale
        return np.column_stack([beta, cutpoints(points) + (beta @ centre)[:, None]])[None]

    return sample

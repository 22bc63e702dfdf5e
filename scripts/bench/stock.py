"""The baseline: array-level equations under `vmap`, `jit` and `diffrax.diffeqsolve` with its default gradient.

Each model gives `simulate` for one chip, so that its accuracy can be compared on Shem's own chips, and `loss`, which
draws the chip and scores it as a training step must.
"""

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optax

from scripts.bench.measure import RECIPES

TLN_REFERENCES = 4  # of one chip; the paper's batch is 8 chips with 32 each
TLN_SHARE = TLN_REFERENCES / (8 * 32)


def _neighbours(image):
    padded, (height, width) = jnp.pad(image, 1), image.shape
    return jnp.array([[padded[2 - m : 2 - m + height, 2 - n : 2 - n + width] for n in range(3)] for m in range(3)])


def cnn(p, image):
    def drift(t, x, arguments):
        A, drive = arguments
        return (A * _neighbours(jnp.clip(x, -1, 1))).sum((0, 1)) + drive - x

    arguments = (p["A"], (p["B"] * _neighbours(image)).sum((0, 1)) + p["z"])
    solution = diffrax.diffeqsolve(diffrax.ODETerm(drift), diffrax.Heun(), 0, 1.5, 0.1, 0 * image, arguments)
    return jnp.clip(solution.ys[0], -1, 1)


def obc(p, phases, edges, key, alpha=0.025):
    first, second = edges.T
    amplitude = alpha * jnp.asarray(np.bincount(edges.ravel()), float)

    def drift(t, x, p):
        flow = p["k"] * jnp.sin(jnp.pi * (x[first] - x[second]))
        return (-p["lock"] * jnp.sin(2 * jnp.pi * x)).at[first].add(-flow).at[second].add(flow)

    path = diffrax.VirtualBrownianTree(0, 1, 0.01, phases.shape, key)
    noise = diffrax.ControlTerm(lambda t, x, p: lineax.DiagonalLinearOperator(amplitude), path)
    return diffrax.diffeqsolve(
        diffrax.MultiTerm(diffrax.ODETerm(drift), noise), diffrax.Heun(), 0, 1, 0.02, phases, p
    ).ys[0]


def tln(p, challenge):
    """Time is in nanoseconds."""

    def onward(values):
        return jnp.pad(values[1:], ((0, 1), (0, 0), (0, 0)))

    def drift(t, x, p):
        centre, current, voltage = x
        pulse, behind = jnp.clip(2 * jnp.minimum(t, 2 - t), 0, 1), (challenge * centre[:, None])[None]
        return (
            (pulse - (challenge * p["gc_s"][0] * current[0]).sum(-1)) / (1e9 * p["C"][0, :, 0]),
            (p["gl_t"] * jnp.concatenate([behind, voltage[:-1]]) - p["gl_s"] * voltage) / (1e9 * p["L"]),
            (p["gc_t"] * current - onward(p["gc_s"] * current)) / (1e9 * p["C"][1:]),
        )

    start = (jnp.zeros(2), 0 * p["L"], 0 * p["L"])
    return diffrax.diffeqsolve(diffrax.ODETerm(drift), diffrax.Tsit5(), 0, 10, 0.1, start, p).ys[0][0]


def _mismatched(design, copies, key):
    keys = jax.random.split(key, len(design))
    return {
        name: value[..., None, None] * (1 + 0.1 * jax.random.normal(own, value.shape + copies))
        for own, (name, value) in zip(keys, design.items(), strict=True)
    }


def _cnn_loss(design, key, data):
    image, target = jax.random.choice(jax.random.fold_in(key, 1), data)
    return jnp.mean((cnn(_mismatched(design, image.shape, key), image) - target) ** 2)


def _obc_loss(design, key, data):
    (patterns, edges), keys = data, jax.random.split(key, 4)
    weights = jax.nn.softmax((design["k"] + jax.random.gumbel(keys[0], design["k"].shape)) / 10, axis=0)
    pattern = jax.random.choice(keys[1], patterns)
    phases = pattern + jax.random.uniform(keys[2], pattern.shape) - 0.5
    x = obc({"k": jnp.array([-1, -0.5, 0, 0.5]) @ weights, "lock": design["lock"]}, phases, edges, keys[3])
    return jnp.mean((abs((x - x[0] + 1) % 2 - 1) - abs(pattern - pattern[0]))[1:] ** 2)


def _tln_loss(design, key, _):
    references = jax.random.bernoulli(jax.random.fold_in(key, 1), shape=(TLN_REFERENCES, 32))
    challenges = abs(references - jnp.eye(33, 32, -1)[:, None]).reshape(-1, 32)
    voltages = jax.vmap(tln, (None, 0))(_mismatched(design, (2, 32), key), challenges)
    r = jax.nn.sigmoid(60 * (voltages[:, 0] - voltages[:, 1])).reshape(33, -1)
    return abs((r[0] * (1 - r[1:]) + r[1:] * (1 - r[0])).mean(1) - 0.5).mean()


def training_step(name, design, data):
    """One step of Adam on the paper's batch. For the TLN it takes only the share `TLN_SHARE` of it."""
    loss = {"cnn": _cnn_loss, "obc": _obc_loss, "tln": _tln_loss}[name]
    batch, optimizer = 1 if name == "tln" else RECIPES[name][4], optax.adam(1e-3)
    design = jax.tree.map(lambda value: jnp.asarray(value, float), design)

    @jax.jit
    def step(design, state, key):
        def mean_loss(design):
            return jax.vmap(lambda key: loss(design, key, data))(jax.random.split(key, batch)).mean()

        value, gradient = jax.value_and_grad(mean_loss)(design)
        updates, state = optimizer.update(gradient, state)
        return value, optax.apply_updates(design, updates), state

    arguments = (design, optimizer.init(design), jax.random.key(0))
    return lambda: jax.block_until_ready(step(*arguments))


def outputs(name, p, u, data):
    """The noiseless outputs of chips that Shem drew, in the shape of Shem's."""
    if name == "cnn":
        return np.asarray(jax.vmap(cnn)(p, u))
    if name == "tln":
        return np.asarray(jax.vmap(jax.vmap(tln, (None, 0)))(p, u.references))

    def one(p, phases):
        flat = {"k": p["k"], "lock": p["lock"].ravel()}
        return obc(flat, phases.ravel(), data[1], jax.random.key(0), 0.0).reshape(phases.shape)

    return np.asarray(jax.vmap(one)(p, u["phases"]))

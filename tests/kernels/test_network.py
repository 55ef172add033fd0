"""The network's kernel against a NumPy twin, and against the one in JAX where that is installed."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.special import expit, logsumexp

from pocs_fast import _kernels
from pocs_fast._frames.sampling import Sample
from pocs_fast.noise import _blocks, _network
from pocs_fast.noise._channel import Channel, ChannelEstimate
from tests.kernels.test_block_statistics import measured
from tests.support import with_jax
from tools.noise_training.chance import Chance


def layers_of(axes):
    with np.load(_network.WEIGHTS, allow_pickle=False) as file:
        return [file[name].astype(float) for name in sorted(file) if name.startswith(f"{axes}d")]


def hats_of(blocks):
    return _blocks.hats(blocks.facts[1], _blocks.KNOTS), blocks.view.hats


def twin(blocks):
    """The predictions, spectrum, emphasis, levels and weights."""
    layers, shares = iter(layers_of(len(blocks.view.axes))), _blocks.band_shares(len(blocks.view.axes))
    bands, statistics = len(shares), blocks.statistics.T.astype(float)

    def layer(x):
        weights = next(layers)
        return x @ weights[:-1] + weights[-1]

    def relu(x):
        return np.maximum(x, 0)

    def softmax(logits, prior=1):
        weights = prior * np.exp(8 * logits / (8 + np.abs(logits)))
        return weights / weights.sum(axis=0)

    state = relu(layer(statistics))
    state = state + relu(layer(state))
    for _ in range(2):
        attention = softmax(layer(state))
        context = layer(relu(layer((attention[:, :4].T @ state).ravel())))
        values = np.column_stack([state[:, :15], np.ones(len(state))])
        parts = zip(hats_of(blocks), attention.T[4:6], strict=True)
        pooled = [hats @ hats.T @ (weights[:, None] * values) for hats, weights in parts]
        state = state + layer(
            relu(layer(np.hstack([state, *(one / one[:, -1:] for one in pooled)])) + context)
        )
    attention = softmax(layer(state))[:, :4].T
    floor = attention[0] @ statistics[:, :bands]
    floor -= floor @ shares
    outputs = layer(relu(layer(relu(layer(np.r_[(attention @ state).ravel(), floor])))))
    shift, trust, emphasis, context, predictions = np.split(outputs, [48, 96, 144, 176])
    spectrum = 2 * floor * expit(trust[:bands]) + shift[:bands]
    spectrum[0] += spectrum[1]
    emphasis = softmax(emphasis[:bands], np.r_[0, shares[1:]])
    shifts, logits = layer(relu(layer(state) + context)).T[:2]
    assert next(layers, None) is None
    levels = shifts + 2 * statistics[:, :bands] @ emphasis
    return predictions, spectrum - logsumexp(spectrum, b=shares), emphasis, levels, softmax(logits)


def compare(blocks, expected):
    found = _network.read(blocks)
    predictions = found.predictions._replace(log_size=found.predictions.log_size - blocks.unit / 2)
    said, spectrum, emphasis, *judged = expected
    for ours, theirs in zip(
        (predictions, *found[2:]), (said, spectrum, judged, emphasis @ spectrum), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, rtol=2e-3, atol=2e-4)


def scene(rng, shape):
    return rng.poisson(5 + 30 * (np.indices(shape).sum(axis=0) % 57 > 20)).astype(np.float32)


@pytest.mark.parametrize(
    "shape", [*((32 + 8 * n,) for n in range(40)), (9000,), (9, 12), (40, 50), (300, 300), (50, 50, 50)]
)
def test_the_forward_pass_matches_numpy(build, shape, rng):
    for blocks in measured(scene(rng, shape)):
        compare(blocks, twin(blocks))


def test_every_build_gives_the_same_bits(build, rng, use_build):
    x = scene(rng, (100, 130))
    found = _network.read(measured(x)[0], 3)
    use_build("baseline")
    for ours, theirs in zip(found[1:], _network.read(measured(x)[0])[1:], strict=True):
        np.testing.assert_array_equal(ours, theirs)


def trained(axes, statistics, hats):
    from tools.noise_training import network

    sizes = [len(bias) for _, bias in network.initial(Chance(0), axes, statistics.shape[-1])]
    layers = [(one[:-1, :n], one[-1, :n]) for one, n in zip(layers_of(axes), sizes, strict=True)]
    return [np.asarray(one[0]) for one in network.forward(layers, axes, statistics, hats)]


@pytest.mark.parametrize("shape", [(900,), (90, 100)])
def test_the_trained_network_is_the_one_that_runs(shape, rng):
    (blocks,) = measured(scene(rng, shape))
    compare(
        blocks, with_jax(trained, len(shape), blocks.statistics.T[None], np.hstack(hats_of(blocks))[None])
    )


@pytest.mark.parametrize("shape", [(700,), (40, 50), (90, 130), (50, 50, 50)])
@pytest.mark.parametrize(("curve", "level"), [(np.inf, np.inf), (0.1, np.inf), (np.inf, 0.007), (3.0, 0.05)])
def test_the_fit_matches_numpy(shape, curve, level, rng):
    blocks = measured(scene(rng, shape))[0]
    view, hats = blocks.view, np.hstack(hats_of(blocks)).astype(float)
    logs, weights = judged = rng.random((2, len(hats)), np.float32)
    weights /= weights.sum()

    factors = np.repeat(np.minimum([curve, level], 1e6), [_blocks.KNOTS, view.hats.shape[1]])[:, None]
    system = hats.T * weights @ hats + factors * _network.roughness(view.nodes)
    expected = np.linalg.solve(system, hats.T * weights @ logs)
    found = _network.fit(_network.Judged(blocks.facts, judged, view.hats, view.nodes, 0.0), curve, level)
    np.testing.assert_allclose(found.terms, expected, atol=1e-3)
    np.testing.assert_allclose(found.typical * found.factors.prod(axis=0), np.exp(hats @ expected), rtol=1e-3)
    assert found.variance == pytest.approx(np.exp(hats @ expected).mean(), rel=1e-3)


def test_a_term_fades_in_without_a_cliff(rng):
    x = ndimage.gaussian_filter(rng.normal(size=(128, 128)), 0.6) * np.linspace(1, 3, 128) + np.tri(128)
    sample = Sample(x[None, None, None], None, np.zeros((1, 3), int), (1, 128, 128))
    estimate, seen = ChannelEstimate.of(Channel.of(sample.patches[0], None, sample, 1), 1), []
    for odds in np.linspace(-2, 3.5, 221):
        faded = ChannelEstimate.at(
            *estimate[:3], estimate.predictions._replace(coloured=odds, level=odds, curve=-9)
        )
        terms, spectrum = faded.terms(), faded.spectrum()
        spreads = (1 if one is None else one.max() / one.min() for one in (spectrum, terms.get("profile")))
        seen.append(np.log([terms["sigma"], *spreads]))
    assert (seen[0][1:] == 0).all()
    assert (seen[-1][1:] > 0.8).all()
    assert (np.abs(np.diff(seen, axis=0)).max(axis=0) < 0.2 * np.maximum(seen[-1], 1)).all()


def test_a_line_and_a_parabola_are_recognised():
    facts = np.float32([np.linspace(0, 1, 50), np.zeros(50), np.ones(50)])
    line, parabola, _ = _kernels.variance_fit.shapes(facts, 0.4 + 1.2 * facts[0])
    assert line == pytest.approx((1.2, 0.4, 0), abs=1e-5)
    assert parabola[2] > 0.01
    line, parabola, _ = _kernels.variance_fit.shapes(facts, (0.3 + 1.2 * facts[0]) ** 2)
    assert parabola == pytest.approx((1.2, 0.3, 0), abs=1e-5)
    assert line[2] > 0.05
    assert _kernels.variance_fit.shapes(np.ones_like(facts), facts[2]) is None


def test_the_weights_are_small_plain_arrays():
    assert _network.WEIGHTS.stat().st_size < 1_000_000
    assert all(np.isfinite(layer).all() for axes in (1, 2) for layer in layers_of(axes))


def test_a_curves_table_interpolates_its_blocks(rng):
    means, terms = rng.random(60, np.float32), rng.standard_normal(9)
    facts = np.array([means, np.sqrt(means), rng.random(60) < 0.8], np.float32)
    kept, places = np.sort(facts[:2, facts[2] > 0])
    along = np.linspace(places[0], places[-1], 15)
    expected = np.interp(along, places, kept), np.interp(along, np.linspace(0, 1, 8), terms[:8])
    np.testing.assert_allclose(_kernels.variance_fit.table(facts, terms), np.transpose(expected), atol=1e-5)

"""Laws that every model must keep, tried on composed ones. `make test-laws` tries many more."""

import os
import warnings

import numpy as np
import pytest
from composed import compose
from models import ends

import dolfinx_hybrid as dh

SEEDS = range(*map(int, os.environ.get("SEEDS", "0 6").split()))
ONCE_FAILED = 38, 49, 54
pytestmark = pytest.mark.serial


def check_bounds(model, generator):
    """No point lies outside a proof, and a plain solve reproduces what is attained."""
    found = dh.bounds(model.problem)
    brute = np.array([model.dense(point) for point in model.points(generator)])
    assert set(found.parameters) == set(model.intervals)
    for k, (name, bound) in enumerate(found.items()):
        size = np.abs(brute[:, k]).max()
        if bound.outer:
            assert bound.outer.lower - 1e-9 * size <= brute[:, k].min()
            assert brute[:, k].max() <= bound.outer.upper + 1e-9 * size
        for side, value in zip(("lower", "upper"), bound, strict=True):
            found.realize(name, side)
            assert model.dense(model.present())[k] == pytest.approx(value, abs=1e-6 * size)
        # A search proves nothing, but it is there to beat blind points.
        slack = (0.1 if model.rough else 0.01) * np.ptp(brute[:, k]) + 1e-6 * size
        assert bound.lower - slack <= brute[:, k].min() <= brute[:, k].max() <= bound.upper + slack
    model.problem.reset()
    return found


def check_samples(model, generator):
    """The stated error covers the true one, and an exact range holds every point."""
    found = dh.sample(model.problem, 12 if model.random else 1, tolerance=1e-5)
    values = ends(found)
    for k, (name, box) in enumerate(found.items()):
        size = np.abs(values[..., k]).max()
        error = (3 * box.error + 1e-6) * size
        for side, row in (("lower", box.lower.argmin()), ("upper", box.upper.argmax())):
            found.realize(name, side, row)
            sample = model.present()
            assert model.dense(sample)[k] == pytest.approx(getattr(box, side)[row], abs=error)
            if "is exact" in str(found):
                drawn = {x: sample[x] for x in model.random}
                for point in model.points(generator, 10):
                    y = model.dense(point | drawn)[k]
                    assert box.lower[row] - error <= y <= box.upper[row] + error
    model.problem.reset()
    return values


def check_agreement(model, bounds, samples):
    """With nothing random, every analysis is `bounds`. Else `moments` agrees with brute force."""
    attained = ends(bounds)
    slack = (0.1 if model.rough else 0.01) * np.ptp(attained, axis=0) + 1e-6 * abs(attained).max(0)
    name = next(iter(bounds))
    if not model.random:
        assert np.all(np.abs(samples[:, 0] - attained) <= slack)
        if slack[0] > 1e-4 * abs(attained[:, 0]).max():
            inside, beyond = attained[1, 0] - 2 * slack[0], attained[1, 0] + 20 * slack[0]
            for limit, expected in ((inside, [0, 1]), (beyond, [0, 0])):
                assert (
                    list(dh.reliability(model.problem, dh.above(name, limit)).probability)
                    == expected
                )
    elif len(model.random) == 1 and not model.intervals:
        ((random, law),) = model.random.items()
        exact = np.array(
            [model.dense({random: x}) for x in law.ppf((np.arange(1000) + 0.5) / 1000)]
        )
        with warnings.catch_warnings(record=True) as told:
            warnings.simplefilter("always")
            found = dh.moments(model.problem, "chaos")
        stated = float(found.notes[0].split(" by ")[-1].split()[0])
        for own, y in zip(found.values(), exact.T, strict=True):
            error = (10 * stated + 0.01) * y.std() + 1e-6 * np.abs(y).max()
            assert told or np.allclose(
                [own.mean.lower, own.std.lower], [y.mean(), y.std()], 0, error
            )


@pytest.mark.parametrize("seed", SEEDS if "SEEDS" in os.environ else [*SEEDS, *ONCE_FAILED])
def test_a_composed_model_keeps_the_laws(seed):
    model, generator = compose(seed), np.random.default_rng(seed)
    print(model.words)
    bounds = check_bounds(model, generator)
    check_agreement(model, bounds, check_samples(model, generator))

"""A normal prior for a shape, which counts as one more observation of it."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from qls_backends import Array, ArrayLibrary

from .._qls.model import Model

PriorLike = Mapping[str, tuple[float, float]] | None


def model_with_prior(model: Model, prior: PriorLike) -> Model:
    """Check a user's prior, and make it part of the model."""
    if prior is None:
        return model
    if not isinstance(prior, Mapping):
        raise TypeError(f'prior must be a dict such as {{"xi": (0.0, 0.2)}}, got {prior!r}')
    shapes = {shape.name: shape for shape in model.family.free_shapes}
    terms = []
    for name, given in prior.items():
        if name not in shapes:
            has = f"its free shapes are {', '.join(shapes)}" if shapes else "it has no free shape"
            raise ValueError(f"prior names {name!r}, which {model.family.name} lacks: {has}")
        try:
            mean, deviation = map(float, given)
        except (TypeError, ValueError):
            raise TypeError(
                f"prior needs a pair (mean, deviation) for {name}, got {given!r}"
            ) from None
        if not shapes[name].domain[0] < mean < shapes[name].domain[1]:
            raise ValueError(
                f"prior needs a mean inside {shapes[name].domain} for {name}, got {mean}"
            )
        if not 0 < deviation < math.inf:
            raise ValueError(
                f"prior needs a finite deviation above zero for {name}, got {deviation}"
            )
        terms.append((name, mean, deviation))
    return replace(model, prior=tuple(terms))


def in_coordinates(model: Model) -> list[tuple[int, float, float]]:
    """Return each prior as a parameter's place, and a mean and a deviation of its coordinate."""
    shapes = {shape.name: shape for shape in model.family.free_shapes}
    priors = []
    for name, mean, deviation in model.prior:
        centre = shapes[name].coordinate(np, np.float64(mean))
        spread = abs(deviation / shapes[name].slope(np, centre))
        priors.append((model.parameters.index(name), float(centre), float(spread)))
    return priors


def observe(
    lib: ArrayLibrary, terms: Array, gradient: Array, deviation: Array
) -> tuple[Array, Array]:
    """Update errors by an observation of ``gradient' parameters``, as a Kalman filter does.

    ``terms`` is (..., sources, m), and its outer products add up to the covariance. Return the
    gain, as (..., m), and the new terms, whose last source is the observation's own error.
    """
    xp = lib.xp
    observed = lib.dot(terms, gradient[..., None, :])
    covariances = xp.sum(terms * observed, axis=-2)
    gain = covariances / (lib.dot(covariances, gradient) + deviation**2)
    rest = terms - observed * gain[..., None, :]
    return gain, xp.concat([rest, (deviation * gain)[..., None, :]], axis=-2)


def only(lib: ArrayLibrary, model: Model, index: int) -> Array:
    """Return the gradient of one free parameter."""
    return lib.work(np.eye(len(model.parameters))[index])

"""The free and observed variables of a PyMC model, in the user's units."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayesdemand.graph import Outcome
from bayesdemand.graph.compat import pymc as pm
from bayesdemand.graph.priors import Density
from bayesdemand.graph.program import evaluator
from bayesdemand.graph.structure import substitute


class Scaled(pm.distributions.transforms.Transform):  # type: ignore[misc, name-defined]
    """Sample ``mean + root @ x`` by x. In the user's units a step of one may be a million standard errors."""

    name = "scaled"

    def __init__(self, mean: np.ndarray, root: np.ndarray) -> None:
        self.mean, self.root = mean, root

    def forward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        gap = value - self.mean
        return gap / self.root if self.root.ndim == 0 else pt.dot(gap, np.linalg.inv(self.root).T)

    def backward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return self.mean + (value * self.root if self.root.ndim == 0 else pt.dot(value, self.root.T))

    def log_jac_det(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return pt.zeros_like(value) + np.log(np.abs(self.root if self.root.ndim == 0 else np.diag(self.root)))


def normals(name: str, mu: np.ndarray, sigma: np.ndarray, near: Scaled, dims: str) -> TensorVariable:
    """Normal variables that start at the posterior's centre. With `initval`, PyMC could not transform the model."""
    return pm.CustomDist(
        name,
        mu,
        sigma,
        dist=lambda mu, sigma, size: pm.Normal.dist(mu, sigma, size=size),
        logp=lambda value, mu, sigma: pm.logp(pm.Normal.dist(mu, sigma), value),
        support_point=lambda *_: pt.as_tensor(near.mean),
        class_name="Normal",
        default_transform=near,
        dims=dims,
    )


def stated(name: str, density: Density, near: Scaled) -> TensorVariable:
    """The variable of a prior that the user named."""
    prior, (low, high) = density.prior, density.support
    if not np.isfinite([low, high]).any():
        return prior.untruncated(name, default_transform=near)
    if not prior.truncation and density.support == Density(prior).support:
        return prior.untruncated(name)
    lower, upper = (each if np.isfinite(each) else None for each in (low, high))
    transform = pm.distributions.transforms.Interval(lower, upper)
    try:
        ends = evaluator([], [pm.logcdf(prior.untruncated(), np.array([low, high]))])()[0]
    except NotImplementedError:
        # PyMC cannot truncate it. The posterior still keeps within the bounds, but draws from the prior do not.
        return prior.untruncated(name, default_transform=transform)
    if np.isnan(ends).any():
        # PyMC's distribution function of Student's t is undefined at infinity.
        reach = 1e3 * np.ptp(Density(prior).quantiles([0.001, 0.999]))
        lower, upper = (high - reach, high) if lower is None else (low, low + reach) if upper is None else (low, high)
    return pm.Truncated(name, prior.untruncated(), lower=lower, upper=upper, default_transform=transform)


def observed(
    name: str, outcome: Outcome, parameters: Sequence[TensorVariable], terms: TensorVariable, dims: Sequence[str]
) -> TensorVariable:
    """The variable of an outcome. `terms` is each row's log-likelihood, for one that has no density of its own."""
    values, count = outcome.observed, len(parameters)
    if outcome.distribution is not None and not outcome.label:
        variable = pm.distributions.shape_utils.change_dist_size(outcome.distribution(*parameters), values.shape)
        return pm.modelcontext(None).register_rv(variable, name, observed=values.astype(variable.dtype), dims=dims)

    def at_the_data(value: TensorVariable, *given: TensorVariable) -> TensorVariable:
        # These terms are built on the data's own pattern of zeros, and say nothing of other values.
        same = pt.eq(value, values)
        return pt.switch(same if values.ndim == 1 else same.all(axis=1), given[-1].ravel(), np.nan)

    given = [*parameters, *([terms] if outcome.density is None else [])]
    cores = ",".join(f"({','.join(f'p{k}_{axis}' for axis in range(each.ndim))})" for k, each in enumerate(given))
    source: dict[str, Callable[..., Any]]
    if (distribution := outcome.distribution) is not None:
        source = {"dist": lambda *each: pt.specify_shape(distribution(*each[:count]).astype("float64"), values.shape)}
    else:

        def random(*each: np.ndarray, rng: np.random.Generator, size: Any) -> np.ndarray:
            assert outcome.draw is not None
            # PyTensor pads each parameter with leading axes.
            unpadded = (x.reshape(x.shape[x.ndim - p.ndim :]) for x, p in zip(each, parameters, strict=False))
            return outcome.draw(rng, *unpadded)

        source = {"random": random}
    return pm.CustomDist(
        name,
        *given,
        **source,
        logp=outcome.density or at_the_data,
        signature=f"{cores}->({'column' if values.ndim > 1 and distribution else ''})",
        class_name=outcome.label or "Custom",
        observed=values,
        dims=dims,
    )


def log_density(model: Any) -> Callable[..., float]:
    """The density that PyMC's samplers see, as a function of the free variables in their own units."""
    given = {each: each.type() for each in model.free_RVs}
    sampled = [
        each if (transform := model.rvs_to_transforms[each]) is None else transform.forward(each, *each.owner.inputs)
        for each in given
    ]
    forward = evaluator(list(given.values()), substitute(sampled, given))
    density = evaluator([model.rvs_to_values[each] for each in given], [model.logp()])
    return lambda *values: float(density(*forward(*map(np.asarray, values)))[0])

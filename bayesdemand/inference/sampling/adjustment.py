"""Give draws from a working likelihood the spread that the sandwich covariance calls for."""

from __future__ import annotations

import numpy as np

from bayesdemand.inference.fitting.optimise import matrix_power
from bayesdemand.inference.results.fit import Fit
from bayesdemand.inference.sampling.mode import JointPosterior, approximation


def _stretch(root: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The map from covariance ``root @ root.T`` to `target`, given in whitened units, that moves each draw least."""
    return root @ matrix_power((target + target.T) / 2, 0.5) @ np.linalg.inv(root)


def rescaled(fit: Fit, thetas: np.ndarray) -> np.ndarray:
    """Raw draws, moved to the posterior of a likelihood whose covariance is the sandwich V.

    With P the priors' precision, the covariance becomes ``inv(inv(V) + P)``. Under weak priors that is V and
    the centre stays. An informative prior is weighed against V, not against the working likelihood, so it
    moves the centre as far as it narrows the spread.
    """
    graph = fit.model.graph
    joint, mode, root = approximation(graph, start=fit.theta)
    flat, identity, unroot = thetas.reshape(-1, len(root)), np.eye(len(root)), np.linalg.inv(root)
    centre = flat.mean(axis=0)
    whitened = (flat - centre) @ unroot.T
    # Too few draws cannot estimate their own covariance; the curvature says that it is the identity.
    if len(flat) > 4 * len(root):
        whitened = whitened @ matrix_power(np.atleast_2d(np.cov(whitened.T)), -0.5)
    sandwich, prior = unroot @ fit.equations.covariance() @ unroot.T, root.T @ joint.prior_information(mode) @ root
    target = np.linalg.solve(identity + sandwich @ prior, sandwich)

    # Undo the prior's pull on the working likelihood, then apply it against the sandwich.
    pull = root.T @ ((graph.stacked("prior_mean") - mode) / graph.stacked("prior_sd") ** 2)
    unpulled = -matrix_power(identity - prior, -1.0, floor=1e-3) @ pull
    shift = unpulled + target @ (pull - prior @ unpulled)
    return (centre + root @ shift + whitened @ (_stretch(root, target) @ root).T).reshape(thetas.shape)


def rescaled_deviations(fit: Fit, joint: JointPosterior, deviations: np.ndarray) -> np.ndarray:
    """The same for constrained stages, whose draws are centred elsewhere. Other parameters keep their spread."""
    graph, equations = fit.model.graph, fit.equations
    whole, deviations = joint.unpenalised_information(fit.theta), deviations.copy()
    for stage in (stage for stage in equations.stages if stage.constraints is not None):
        own, scores = whole[np.ix_(stage.positions, stage.positions)], equations.scores(stage)
        # Where constraints bind the scores do not sum to zero.
        scores = graph.rows.spread(scores - np.outer(graph.rows.weights, scores.mean(axis=0)))
        robust, root = own + scores.T @ scores - equations.information(stage), matrix_power(own, -0.5)
        deviations[..., stage.positions] = deviations[..., stage.positions] @ _stretch(root, root @ robust @ root).T
    return deviations

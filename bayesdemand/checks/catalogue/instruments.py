"""Instruments."""

from bayesdemand.checks.check import Check
from bayesdemand.errors import (
    DataWarning,
    InferenceWarning,
    WeakInstrumentWarning,
)

CHECKS = [
    Check(
        "weak_instruments",
        WeakInstrumentWarning,
        limit=10,
        about="The variation that identifies a response is small beside its noise: the first-stage F statistic is "
        "below 10 (Staiger and Stock, 1997). That is a rule of thumb from linear models, not a guarantee. In Deaton's "
        "method the markets play the part of the instruments.",
        message="{cause}: {evidence}. Estimates that rest on this may be biased, and their intervals too narrow.",
        remedy={
            "instruments": "Find stronger instruments, or drop idle ones.",
            "anderson_rubin": "Report model.anderson_rubin(), which is valid however weak they are.",
            "clusters": "Use fewer instruments than there are clusters.",
            "shifters": "Find stronger shifters. cross_covariance='zero' needs none, but is biased unless unit values "
            "are unrelated to tastes.",
            "markets": "Leave out or merge the good, add markets or survey rounds, or drop market controls that "
            "absorb the prices.",
        },
    ),
    Check(
        "first_stage_omits_controls",
        InferenceWarning,
        about="A first stage needs every control of the outcome's equation. Otherwise its residual carries their "
        "effect.",
        message="The first stage of {subject!r} leaves out {terms}, which the outcome has. Unless those terms are "
        "unrelated to {subject!r}, the estimates are biased.",
        remedy="Add them to first_stage=.",
    ),
    Check(
        "no_outside_instrument",
        InferenceWarning,
        about="Nothing moves the endogenous regressor but the outcome's own regressors, so only the assumed shape of "
        "the equations separates its effect from theirs.",
        message="The only instruments for {subject!r}, {terms}, are made from the outcome's own regressors, so the "
        "estimates rest on functional form.",
        remedy="Add a variable that the outcome lacks.",
    ),
    Check(
        "derived_from_endogenous",
        InferenceWarning,
        about="A square or interaction of an endogenous regressor is endogenous too, and must move with it.",
        message="Column {columns} seems computed from the endogenous {subject!r}. {harm}",
        remedy="Keep it out of first_stage=, and write it in the outcome's formula, as in {subject}:group or "
        "I({subject} ** 2).",
    ),
    Check(
        "binary_endogenous",
        InferenceWarning,
        about="For a regressor that is 0 or 1, the raw first-stage residual is the right control only under a special "
        "assumption about what confounds it.",
        message="{subject!r} is 0 or 1 and endogenous. If what confounds the outcome is a normal taste behind that "
        "choice, the raw residual is biased.",
        remedy="Pass residual='exact' with first_stage_family='probit'. To keep the raw residual, pass residual='raw'.",
    ),
    Check(
        "changed_residuals",
        InferenceWarning,
        about="A prediction for edited rows recomputes their first-stage residuals, which mixes the effect of the "
        "edit with a change in tastes.",
        message="These are rows of the sample with {subject} changed. That changes their first-stage residuals too, "
        "so the prediction is not the effect of the change.",
        remedy="To hold each row's residual fixed, as the elasticities do, use predict(data, baseline=model.data).",
    ),
    Check(
        "unknown_residual",
        DataWarning,
        about="New rows lack the instruments, so the part of their budget that reflects their tastes is unknown.",
        message="Without {subject} the residual of {explained} is taken as zero, so these figures are for an average "
        "household that is given these values, not for one that chose them.",
        remedy="Add those columns to use each row's own residual.",
    ),
    Check(
        "exogenous_unit_values",
        InferenceWarning,
        about="Without enough price shifters, the model must assume that the unit value that a household pays is "
        "unrelated to its taste for the good.",
        message="The covariance between share and unit-value errors is fixed at zero, {reason}. If it is not zero, "
        "price effects are biased.",
        remedy="Add shifters, or accept this with cross_covariance='zero'.",
    ),
]

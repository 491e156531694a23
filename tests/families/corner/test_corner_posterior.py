"""A posterior with two modes, whose masses are known by symmetry, gives each its share or says that it does not."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesdemand as bd

pytestmark = pytest.mark.filterwarnings("ignore::bayesdemand.errors.BayesDemandWarning")
SHORT = {"chains": 2, "seed": 1, "progress": False}


def mirrored(**options):
    """Amounts vary less where few buy, which shows the size of rho. They are symmetric, which hides its sign."""
    urban, rural = (stats.norm.ppf((np.arange(n) + 0.5) / n) for n in (190, 100))
    y = np.concatenate([10 + urban, np.zeros(10), 10 + 0.7 * rural, np.zeros(300)])
    frame = pd.DataFrame({"y": y, "rural": np.arange(600) >= 200, "town": np.arange(600) % 60})
    return bd.Heckman("y ~ rural", frame, amount="normal", **options)


def codes(result):
    return set(result.checks().code) - {"no_exclusion"}


@pytest.mark.long
def test_each_mode_gets_its_mass():
    model = mirrored(priors={"correlation": bd.Normal(0.6, 1.0)})
    assert sorted(model.optima().rho) == pytest.approx([-0.8126, 0.8126], abs=1e-3)
    posterior = model.sample(adjust=None, **SHORT)
    assert codes(model.fit()) == {"rival_optimum"} and not codes(posterior)
    # The likelihood is the same at z and -z, so the odds of the two are those of the prior.
    z = posterior.thetas[..., -1]
    assert np.mean(z > 0) == pytest.approx(np.mean(1 / (1 + np.exp(-2 * 0.6 * np.abs(z)))), abs=0.035)


@pytest.mark.slow
def test_outside_evidence_on_a_quantity_reweighs_the_modes():
    model = mirrored()
    rho = model.auxiliary()["correlation", "rho"]
    posterior = model.sample(600, adjust=None, quantity_priors=[(rho, bd.Normal(-0.5, 0.8))], **SHORT)
    drawn = np.tanh(posterior.thetas[..., -1])
    assert np.mean(drawn < 0) == pytest.approx(np.mean(1 / (1 + np.exp(-np.abs(drawn) / 0.64))), abs=0.05)


@pytest.mark.parametrize(
    ("options", "sampling", "remedy"),
    [({}, {"method": "laplace", "adjust": None}, "default method"), ({"cluster": "town"}, {}, "rho_near=")],
)
def test_draws_that_cannot_weigh_the_modes_say_so(options, sampling, remedy):
    found = mirrored(**options).sample(50, **sampling, **SHORT).checks().set_index("code").loc["unweighed_optimum"]
    assert "50%" in found.message and remedy in found.remedy

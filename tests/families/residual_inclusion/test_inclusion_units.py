import pytest

import bayesdemand as bd


@pytest.mark.parametrize("factor", [1e-4, 1e3])
def test_a_poisson_posterior_does_not_depend_on_the_outcomes_unit(factor):
    frame, found = bd.ResidualInclusion.simulate(800, seed=1), []
    for rows in (frame, frame.assign(quantity=frame.quantity * factor)):
        model = bd.ResidualInclusion(
            "quantity ~ price + income", rows, "price ~ income + cost", outcome_family="poisson", price="price"
        )
        found.append(model.sample(200, method="laplace", seed=1).estimate(model.elasticity()).estimate.item())
    assert found[0] == pytest.approx(found[1], rel=1e-4)

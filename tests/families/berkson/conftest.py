import pytest

import bayesdemand as bd


@pytest.fixture(scope="session")
def berkson():
    """`berkson(frame, ...)` builds a model on the gasoline sample's column names."""

    def build(frame, **options):
        columns = {"log_quantity": "log_q", "log_price": "log_p", "log_income": "log_y", "error_sd": 0.033}
        return bd.BerksonDemand(frame, **{**columns, **options})

    return build


@pytest.fixture(scope="session")
def drivers():
    return bd.BerksonDemand.simulate(800, price_sd=0.12, error_sd=0.1, seed=1)

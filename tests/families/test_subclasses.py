"""A user's subclass comes back from a file or a pickle as the model that it was."""

import pickle

import numpy as np
import pandas as pd
import pytest

import bayesdemand as bd

FRAME = bd.TwoPart.simulate(300, seed=1)


class InCents(bd.TwoPart):
    def __init__(self, data, cents=100):
        super().__init__("quantity ~ price", data.assign(price=cents * data.price), price="price")


class Trimmed(bd.TwoPart):
    def __init__(this, df, **options):
        super().__init__("quantity ~ price", data=df[df.price < df.price.quantile(0.9)], price="price", **options)


class InLogs(bd.TwoPart):
    def __init__(self, data):
        super().__init__("quantity ~ lp", data.assign(lp=np.log(data.price)), log_price="lp")


def same(one, other):
    for table in (lambda fit: fit.coefficients(), lambda fit: fit.estimate(fit.model.elasticity())):
        pd.testing.assert_frame_equal(table(one), table(other))


@pytest.mark.parametrize("family", [InCents, Trimmed])
def test_data_is_prepared_once(family, tmp_path):
    fit = family(FRAME).fit()
    same(fit, pickle.loads(pickle.dumps(fit)))
    same(fit, bd.load(fit.save(tmp_path / "fit.nc")))


def test_a_column_that_only_the_subclass_reads(tmp_path):
    fit = InLogs(FRAME).fit()
    with pytest.raises(bd.StorageError, match="'price'.*columns="):
        fit.save(tmp_path / "fit.nc")
    same(fit, bd.load(fit.save(tmp_path / "fit.nc", columns=["price"])))

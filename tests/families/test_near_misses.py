"""Specifications that a user of R or Stata would write, and that could be taken for something else."""

import numpy as np
import pytest

import bayesdemand as bd
from bayesdemand.families.systems.core.inputs import check_order

FRAME = bd.TwoPart.simulate(400, seed=1).assign(k=np.arange(400) % 3)


@pytest.mark.parametrize(
    ("written", "remedy", "mended", "meant"),
    [
        ("(income > 0) + (k == 1)", "do not add up", "1 * (income > 0) + 1 * (k == 1)", lambda a, b: 1 * a + b),
        ("(income > 0) - (k == 1)", "do not add up", "1 * (income > 0) - 1 * (k == 1)", lambda a, b: 1 * a - b),
        ("income > 0 & k == 1", "in brackets", "(income > 0) & (k == 1)", lambda a, b: a & b),
        ("income > 0 | k == 1", "in brackets", "(income > 0) | (k == 1)", lambda a, b: a | b),
        ("-(income > 0)", "its opposite", "-1 * (income > 0)", lambda a, b: -1 * a),
        ("income ^ 2", r"Write \*\*", "income ** 2", lambda a, b: FRAME.income**2),
    ],
)
def test_conditions_and_powers(written, remedy, mended, meant):
    frame = FRAME.assign(meant=1.0 * meant(FRAME.income > 0, FRAME.k == 1))

    def coefficients(term):
        return bd.TwoPart(f"quantity ~ price + {term}", frame, price="price").fit().coefficients()

    with pytest.raises(bd.DataError, match=remedy):
        coefficients(f"I({written})")
    np.testing.assert_allclose(coefficients(f"I({mended})"), coefficients("meant"))


@pytest.mark.parametrize(
    ("goods", "prices"),
    [
        ("share_meat share_milk share_misc", "pmeat pmilk pmisc"),
        ("wFood wFuel wFun", "pfood pfuel pfun"),
        ("w_cereals w_meats w_fruits", "p_cereal p_meat p_fruit"),
        ("food_share fuel_share", "foodprice fuelprice"),
        ("w_rice w_milk w_soymilk", "pricerice pricemilk pricesoymilk"),
    ],
)
def test_prices_in_another_order_under_other_spellings(goods, prices):
    goods, prices = goods.split(), prices.split()
    assert not check_order(goods, prices, "prices")
    assert f"prices={prices}" in str(check_order(goods, [prices[1], prices[0], *prices[2:]], "prices")[0])


def test_an_endogenous_category_coded_one_and_two():
    frame = bd.ResidualInclusion.simulate(800, seed=1).assign(dear=lambda d: 1 * (d.price > 2))

    def coefficients(data, left="dear"):
        options = {"outcome_family": "linear", "first_stage_family": "probit", "residual": "generalised"}
        return bd.ResidualInclusion("quantity ~ C(dear)", data, f"{left} ~ cost", **options).fit().coefficients()

    with pytest.raises(bd.DataError, match=r"write C\(\) in the outcome's formula only"):
        coefficients(frame, "C(dear)")
    np.testing.assert_allclose(coefficients(frame.assign(dear=frame.dear + 1)), coefficients(frame))

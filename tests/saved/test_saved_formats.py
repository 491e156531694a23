"""Files saved by earlier releases, from simulated data, still give the numbers that they gave then."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import bayesdemand as bd
from bayesdemand.families import FAMILIES
from bayesdemand.inference.storage import FORMAT_VERSION

FOLDER = Path(__file__).parent


def test_every_family_has_a_file_in_the_current_format():
    assert {path.stem.split("-")[2] for path in FOLDER.glob(f"format-{FORMAT_VERSION}-*.nc")} == set(FAMILIES)


@pytest.mark.filterwarnings("ignore::bayesdemand.BayesDemandWarning")
@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.nc")), ids=lambda path: path.stem)
def test_a_saved_file_opens_whole(path):
    with xr.open_datatree(path) as tree:
        expected = json.loads(json.loads(tree.attrs["attachments"])["expected"])
    result = bd.load(path)
    found = {"coefficients": result.coefficients(), "headline": result.estimate(result.model.headline()[0])}
    for name, table in found.items():
        np.testing.assert_allclose(table[["estimate", "std_error"]], expected[name], rtol=1e-4, atol=1e-9)
    assert type(result.model).__name__ in result.summary()

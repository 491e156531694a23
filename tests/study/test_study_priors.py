"""Priors and restrictions in study files and reports."""

import pytest

import bayesdemand as bd
from bayesdemand.study.run import report_saved

pytestmark = pytest.mark.filterwarnings("ignore::bayesdemand.SamplingWarning")
STUDY = """
[data]
simulate = { n = 400, seed = 1 }
[model]
family = "TwoPart"
formula = "quantity ~ price + income"
price = "price"
priors = { "amount:income" = { distribution = "StudentT", nu = 4, mu = 0, sigma = 1, lower = 0 } }
[sample]
draws = 150
chains = 2
tune = 100
[[quantity]]
kind = "elasticity"
label = "<b>e</b>"
prior = { mean = -1.5, sd = 0.1 }
[[quantity]]
kind = "elasticity"
margin = "extensive"
given = { below = -0.6, above = -3 }
"""


def run(text, folder, **options):
    (folder / "study.toml").write_text(text)
    return bd.run_study(folder / "study.toml", folder / "out", **options)


def test_a_study_states_priors_and_its_report_shows_what_they_did(tmp_path):
    report = run(STUDY, tmp_path)
    post, page = report.posterior, (tmp_path / "out" / "report.html").read_text()
    assert post.stated_priors().index.tolist() == ["<b>e</b>", "amount:income"]
    assert post.samples(post.model.elasticity(margin="extensive")).max().item() < -0.6
    assert post.estimate(post.model.elasticity()).std_error.item() < 0.11
    assert "What the priors did" in page and "its probability was" in page and "<b>e</b>" not in page
    assert (tmp_path / "out" / "tables" / "prior-sensitivity.csv").exists()
    assert report_saved(tmp_path / "out" / "result.nc", tmp_path / "again").html() == page
    assert page.index("the restriction (elasticity") < page.index("Main results") and "bear on none" not in page


def test_a_study_that_is_not_sampled_says_that_its_priors_went_unused(tmp_path):
    report = run(STUDY, tmp_path, sample=False)
    assert "priors and restrictions bear on none of these results" in report.html() and not report.assumed


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("mean = -1.5, sd", 'distribution = "Normall", sigma', "Did you mean 'Normal'"),
        ("below", "beneath", "Unknown key 'beneath'"),
        ("{ below = -0.6, above = -3 }", "true", "write bounds"),
        ("above = -3", "above = 0", "can never hold"),
        ("prior = {", "priors = {", "Did you mean 'prior'"),
    ],
)
def test_mistakes_are_explained(tmp_path, old, new, message):
    with pytest.raises(bd.StudyError, match=message):
        run(STUDY.replace(old, new), tmp_path)

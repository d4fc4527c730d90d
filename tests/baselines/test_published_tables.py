"""OR1 and OR2, with their defaults, against Maheshwari and Rahman (2023).

Means, SDs and DICs are from The R Journal 15(2), doi:10.32614/RJ-2023-042. The log marginal
likelihoods are from long runs of importance sampling; the article prints -4923.48 and -1174.11.
"""

import pandas as pd
import pytest
import reference

import borps
from borps import baselines

EDUCATION = {
    "intercept": (-3.2546, 0.2175),
    "fam_income": (0.2788, 0.0230),
    "mother_educ": (0.1242, 0.0190),
    "father_educ": (0.1866, 0.0154),
    "mother_work": (0.0664, 0.0821),
    "female": (0.3492, 0.0786),
    "black": (0.4413, 0.0997),
    "urban": (-0.0777, 0.0971),
    "south": (0.0842, 0.0880),
    "age_cohort_2": (-0.0345, 0.1192),
    "age_cohort_3": (-0.0426, 0.1223),
    "age_cohort_4": (0.4938, 0.1212),
    "log gap 1": (0.8988, 0.0276),
    "log gap 2": (0.5481, 0.0313),
}
TAX_POLICY = {
    "intercept": (2.0142, 0.4553),
    "EmpCat": (0.2496, 0.2953),
    "IncomeCat": (-0.5083, 0.3323),
    "Bachelors": (0.0809, 0.3744),
    "PostBachelors": (0.5082, 0.4406),
    "Computers": (0.7167, 0.3509),
    "CellPhone": (0.8464, 0.4027),
    "White": (0.0627, 0.3659),
    "sigma": (2.2205, 0.1442),
}


def assert_matches(result, table, dic, log_evidence):
    ours = pd.concat([result.summary(), result.auxiliary()])
    theirs = pd.DataFrame(table, index=["mean", "sd"]).T
    assert sorted(ours.index) == sorted(theirs.index)
    # Long chains differ by up to 0.09 SD, and by 0.2 in DIC. The limits add five Monte Carlo
    # errors, which are about 0.02 SD, 0.12 in DIC and 0.007 in the log marginal likelihood.
    assert ((ours["estimate"] - theirs["mean"]).abs() / theirs["sd"]).max() < 0.2
    criteria = result.criteria().squeeze()
    assert criteria["dic"] == pytest.approx(dic, abs=0.8)
    assert criteria["log_marginal_likelihood"] == pytest.approx(log_evidence, abs=0.05)


def test_or1_on_education():
    model = borps.Model(*reference.published("education"))
    assert_matches(baselines.rahman_or1(model, 0.5, rng=0), EDUCATION, 9781.91, -4925.01)


def test_or2_on_tax_policy():
    model = borps.Model(*reference.published("tax_policy"))
    result = baselines.rahman_or2(model, 0.5, cutpoints=(0, 3), rng=0)
    assert_matches(result, TAX_POLICY, 2334.58, -1173.94)

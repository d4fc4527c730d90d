"""Example data."""

from importlib.resources import files

import pandas as pd

__all__ = ["health", "survey", "trial"]

_RATINGS = pd.CategoricalDtype(["Poor", "Fair", "Good", "Very good", "Excellent"], ordered=True)


def health() -> pd.DataFrame:
    """Load the self-rated health of 4,230 adults in the United States.

    The rows are the participants of NHANES 2017-2018 who were aged 20 or over and for whom
    all five columns are known.

    Returns
    -------
    pandas.DataFrame
        A new frame with these columns:

        - ``health``: ordered, Poor < Fair < Good < Very good < Excellent.
        - ``bmi``: body mass index, in kg/m².
        - ``income``: family income over the poverty line; 5 stands for 5 or more.
        - ``age``: in years; 80 stands for 80 or more.
        - ``sex``: Female or Male.

    Notes
    -----
    The National Health and Nutrition Examination Survey is run by the National Center for
    Health Statistics of the US Centers for Disease Control and Prevention, and its data are
    in the public domain. This extract comes from the table that Russ Poldrack assembled for
    the Python package ``nhanes`` 0.5.1. It leaves out the survey's weights, so results
    describe this sample and not the population.

    Examples
    --------
    >>> import borps
    >>> borps.datasets.health().shape
    (4230, 5)
    """
    return _read("health.csv", health=_RATINGS, sex="category")


def survey() -> pd.DataFrame:
    """Load the self-rated health of 5,560 adults in the United States, with the survey's design.

    The rows are the participants of NHANES 2011-2012 who were aged 20 or over. Missing values
    are kept, since every row belongs to the design.

    Returns
    -------
    pandas.DataFrame
        A new frame with the columns of :func:`health`, and these:

        - ``education``: five categories, from 8th Grade to College Grad.
        - ``stratum``: the sampling stratum.
        - ``psu``: the primary sampling unit, numbered within its stratum.
        - ``weight``: the examination weight; 0 for those who were not examined.

    Notes
    -----
    The values are those of the US National Center for Health Statistics, and are in the public
    domain. They come from the table ``NHANESraw`` in Randall Pruim's R package ``NHANES`` 2.1.1.

    Examples
    --------
    >>> import borps
    >>> borps.datasets.survey().shape
    (5560, 9)
    """
    schooling = ["8th Grade", "9 - 11th Grade", "High School", "Some College", "College Grad"]
    return _read(
        "survey.csv", health=_RATINGS, sex="category", education=pd.CategoricalDtype(schooling)
    )


def trial() -> pd.DataFrame:
    """Load a simulated trial: the pain of 200 patients in two arms, at up to five visits.

    The data are simulated. They describe no real patient or treatment.

    Returns
    -------
    pandas.DataFrame
        A new frame with a row for each visit, and these columns:

        - ``patient``: 1 to 200.
        - ``arm``: Placebo or Treatment.
        - ``age``: in years.
        - ``visit``: 0 before treatment, then 1 to 4. Some patients drop out, at random.
        - ``pain``: ordered, No pain < Mild < Moderate < Severe < Very severe.

    Notes
    -----
    Latent pain is ``0.03 (age - 55) + a + (b - 0.2 - 0.4 treated) visit`` plus a standard
    logistic error, cut at -4, -1.8, 0.4 and 2.6. Each patient's ``a`` and ``b`` are independent
    and normal, with SDs 1.5 and 0.4.

    Examples
    --------
    >>> import borps
    >>> borps.datasets.trial().shape
    (895, 5)
    """
    scores = ["No pain", "Mild", "Moderate", "Severe", "Very severe"]
    return _read("trial.csv", arm="category", pain=pd.CategoricalDtype(scores, ordered=True))


def _read(name: str, **dtypes: pd.CategoricalDtype | str) -> pd.DataFrame:
    with files(__name__).joinpath(name).open("rb") as file:
        return pd.read_csv(file, dtype=dtypes)

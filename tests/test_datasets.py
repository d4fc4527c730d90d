from borps.datasets import health, survey, trial


def test_health_has_the_complete_adult_rows():
    data = health()
    assert list(data.columns) == ["health", "bmi", "income", "age", "sex"]
    assert len(data) == 4230
    assert data.notna().all(axis=None)
    assert (data["age"].min(), data["age"].max()) == (20, 80)
    assert (data["income"].min(), data["income"].max()) == (0, 5)
    assert list(data["sex"].cat.categories) == ["Female", "Male"]


def test_health_is_ordered_from_poor_to_excellent():
    rating = health()["health"]
    assert rating.cat.ordered
    assert list(rating.cat.categories) == ["Poor", "Fair", "Good", "Very good", "Excellent"]
    assert rating.value_counts().min() > 100


def test_each_call_returns_a_new_frame():
    changed = health()
    changed.loc[0, "bmi"] = -1.0
    assert health().loc[0, "bmi"] > 0


def test_the_survey_keeps_its_design_and_its_missing_values():
    data = survey()
    assert data["health"].dtype == health()["health"].dtype
    assert data[["health", "education"]].notna().sum().tolist() == [4704, 5555]
    assert (data["weight"] == 0).sum() == 241
    assert data.groupby(["stratum", "psu"]).ngroups - data["stratum"].nunique() == 17


def test_the_trial_follows_each_patient_from_the_first_visit():
    data = trial()
    assert data.notna().all(axis=None)
    assert data["pain"].cat.ordered
    assert data["pain"].value_counts().min() > 30
    patients = data.groupby("patient")
    assert (patients.cumcount() == data["visit"]).all()
    assert patients["arm"].first().value_counts().tolist() == [100, 100]
    assert (patients[["arm", "age"]].nunique() == 1).all(axis=None)

"""`borps.table`: its numbers, its notes, and that users' text stays text in every format."""

import re
import shutil
import subprocess
from functools import cache
from html import unescape

import numpy as np
import pytest
from plausible_cases import frame, model_of

import borps

SHORT = {"chains": 1, "draws": 300, "rng": 0}
AWKWARD = ["=SUM(A1)", "R&D_50% <b>x</b>", "[a] $5 ~ \\z | #{}^"]
pytestmark = pytest.mark.filterwarnings("ignore::borps.BorpsWarning")


@cache
def results():
    data = frame().assign(site=np.array(AWKWARD)[np.arange(600) % 3], id=np.arange(600) // 10)
    model = model_of(data, "y ~ x * b + site", clusters="id")
    return {
        "BORPS_1": model.fit([0.01, 0.5], **SHORT),
        "Odds & ends": model.fit_joint(
            [0.2, 0.5], form="proportional", scale="odds_ratio", **SHORT
        ),
    }


def numbers(cell):
    return [float(each) for each in re.findall(r"-?[\d.]+", cell.replace("\u2212", "-"))]


def test_cells_are_the_summaries_under_the_users_labels():
    labels = {"x": "Dose", "site": "Centre", AWKWARD[1]: "North"}
    cells = borps.table(results(), labels=labels, digits=3).to_frame()
    assert [heading for _, heading in cells.columns] == ["q = 0.01†", "q = 0.5", "all quantiles"]
    stub = [label.strip() for label in cells.index[:9]]
    assert stub == [
        "Dose",
        "b",
        "Centre",
        AWKWARD[0],
        "North",
        AWKWARD[2],
        "Dose × b",
        "Observations",
        "Clusters",
    ]
    assert cells.iloc[[3, 7, 8], 0].tolist() == ["reference", "600", "60"]
    for column, result in zip((1, 2), results().values(), strict=True):
        wanted = result.summary().loc[0.5, ["estimate", "lower", "upper"]].to_numpy()
        found = [numbers(cell) for cell in cells.iloc[[0, 1, 4, 5, 6], column]]
        np.testing.assert_allclose(found, wanted, atol=5e-4)


def test_stars_and_standard_errors():
    fit = results()["Odds & ends"]
    wanted = fit.summary(p_values=True).loc[0.5].loc[["x", "b"]]
    cells = borps.table(fit, stars=True, uncertainty="sd", digits=4).to_frame().iloc[:2, 0]
    np.testing.assert_allclose([numbers(cell)[1] for cell in cells], wanted["sd"], atol=5e-5)
    assert [cell.count("*") for cell in cells] == [
        sum(p < np.array([0.05, 0.01, 0.001])) for p in wanted["p_value"]
    ]


def test_marks_and_warnings_survive_an_export():
    data = frame().assign(x=lambda d: d["x"].where(d.index > 3))
    fit = model_of(data, missing="drop").fit([0.01, 0.5], **SHORT)
    text = borps.table({"=1+1": fit}, labels={"x": "=cmd()"}).to_frame().to_csv()
    assert "† For most rows the data do not reach quantile 0.01" in text
    assert "Warning: Dropped 4 of 600 rows" in text
    assert "'=cmd()" in text
    assert not re.search(r'(^|,)"?[=+@-]', text, re.MULTILINE)


def test_markdown_html_and_word_keep_text(tmp_path):
    pytest.importorskip("maketables")
    table = borps.table(results())
    lines = table.to_markdown().partition("\n\n")[0].splitlines()
    assert {len(re.split(r"(?<!\\)\|", line)) for line in lines} == {6}
    html = table._repr_html_()
    assert "<b>" not in html
    table.to_docx(tmp_path / "table.docx")
    (word,) = pytest.importorskip("docx").Document(tmp_path / "table.docx").tables
    stub = [row.cells[0].text.strip() for row in word.rows]
    for label in AWKWARD:
        assert label in re.sub(r"\\(.)", r"\1", "".join(lines))
        assert label in unescape(html)
        assert label in stub


def test_a_table_can_be_printed_and_written_in_a_windows_code_page():
    pytest.importorskip("maketables")
    table = borps.table(results(), stars=True)
    assert set("\u2212\u2003†×") <= set(table.to_frame().to_csv())
    printed = repr(table).encode("cp1252").decode("cp1252")
    assert "-0." in printed
    assert f"\n  {AWKWARD[0]}" in printed
    for text in (table.to_latex(), table.to_html(), table.to_markdown()):
        assert text.isascii()
    assert set("\u2212†×") <= set(unescape(table.to_html()))


@pytest.mark.slow
def test_latex_is_escaped_and_compiles(tmp_path):
    pytest.importorskip("maketables")
    latex = borps.table(results(), stars=True).to_latex()
    assert r"R\&D\_50\% \textless{}b\textgreater{}" in latex
    assert r"\toprule" in latex
    if not shutil.which("pdflatex"):
        pytest.skip("pdflatex is not installed")
    preamble = "".join(re.findall(r"\\usepackage\S+", latex.partition("\n")[0]))
    document = (
        f"\\documentclass{{article}}{preamble}\\begin{{document}}\n{latex}\n\\end{{document}}"
    )
    (tmp_path / "table.tex").write_text(document, encoding="utf-8")
    subprocess.run(
        ["pdflatex", "-halt-on-error", "table.tex"], cwd=tmp_path, check=True, capture_output=True
    )
    assert (tmp_path / "table.pdf").exists()


def test_baselines_and_statsmodels_stand_beside_a_result():
    maketables, formulas = map(pytest.importorskip, ("maketables", "statsmodels.formula.api"))
    model = model_of(frame(), "y ~ x + C(b)")
    fit, probit = model.fit(**SHORT), borps.baselines.probit(model)
    cells = borps.table({"ours": fit, "probit": probit}, digits=3, stars=True).to_frame()
    np.testing.assert_allclose(
        [numbers(cell)[0] for cell in cells.iloc[[0, 3], 1]],
        probit.summary()["estimate"],
        atol=5e-4,
    )
    theirs = maketables.ETable([fit, formulas.ols("z ~ x + C(b)", frame()).fit()]).df
    assert numbers(theirs.iloc[0, 0])[0] == pytest.approx(fit.coef().iloc[0, 0], abs=5e-4)
    assert "600" in theirs.iloc[:, 0].tolist()


def test_what_is_no_result_is_refused():
    for given in ([], {}, {"a": frame()}):
        with pytest.raises(TypeError, match="table takes"):
            borps.table(given)

import re

import pandas as pd
import pytest

import glmort
from glmort import DataError


@pytest.fixture
def source(small, tmp_path):
    small.to_csv(tmp_path / "data.csv", index=False)
    return tmp_path / "data.csv"


def test_the_report_holds_the_fit_and_needs_no_network(women, tmp_path):
    fit = glmort.graduate(women, "perks")
    page = glmort.report(fit, tmp_path / "out.html").read_text(encoding="utf-8")
    for words in (
        fit.equation,
        f"{fit.deviance:.3f}",
        "profile interval",
        "Grouping of signs",
        "simulated",
    ):
        assert words in page
    assert page.count("<img") == 3
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)"', page))
    assert [path.name for path in tmp_path.iterdir()] == ["out.html"]


def test_a_set_lists_failures_and_shows_labels_as_typed(small, tmp_path):
    data = pd.concat([small.assign(plan="<i>A&B $x^$"), small[:1].assign(plan="{{ 1 + 1 }}")])
    fits = glmort.graduate_each(data, "gompertz", by="plan")
    page = glmort.report(fits, tmp_path / "out.html").read_text(encoding="utf-8")
    assert "plan=&lt;i&gt;A&amp;B $x^$" in page
    assert "plan={{ 1 + 1 }}: There are fewer cells" in page
    assert "<i>" not in page


def test_a_saturated_fit_has_a_report(small, tmp_path):
    page = glmort.report(glmort.graduate(small[1:4], "perks"), tmp_path / "out.html")
    assert "cannot be estimated" in page.read_text(encoding="utf-8")


def test_an_input_is_never_overwritten(source, tmp_path):
    fit, before = glmort.graduate(glmort.read(source), "gompertz"), source.read_bytes()
    (tmp_path / "alias.html").symlink_to(source)
    for target in (source, tmp_path / "alias.html"):
        with pytest.raises(DataError, match="is an input file"):
            glmort.report(fit, target)
    assert source.read_bytes() == before


def test_a_failed_write_keeps_the_old_report(small, tmp_path, monkeypatch):
    def disk_full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "out.html").write_text("old")
    monkeypatch.setattr("os.fsync", disk_full)
    with pytest.raises(DataError, match="No space left"):
        glmort.report(glmort.graduate(small, "gompertz"), tmp_path / "out.html")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("out.html", "old")]

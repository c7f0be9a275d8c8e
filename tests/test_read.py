import numpy as np
import pandas as pd
import pytest

import glmort
from glmort import DataError

CLEAN = "age,deaths,exposure,sex\n60,10.5,1000,male\n70,22,800.25,female\n"


@pytest.fixture
def save(tmp_path):
    def write(content, name="data.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


def hmd_text(title, rows):
    head = f"{title}, \tLast modified: 01 Jan 2020\n\n" if title else ""
    return head + "  Year   Age   Female   Male   Total\n" + "".join(f"  {row}\n" for row in rows)


DEATHS = [
    "1925-  109  1.00  2.00  3.00",
    "1925+  109  4.00  .  .",
    "1925+  110+  5.00  6.00  11.00",
]
EXPOSURES = [
    "1925-  109  10.0  20.0  30.0",
    "1925+  109  40.0  .  .",
    "1925+  110+  50.0  60.0  110.0",
]


@pytest.fixture
def pair(save):
    return (
        save(hmd_text("Utopia, Deaths (period 1x1)", DEATHS), "d.txt"),
        save(hmd_text("Utopia, Exposure to risk (period 1x1)", EXPOSURES), "e.txt"),
    )


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ", "),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace("1000", '"1,000"'),
        CLEAN.upper(),
        "sep=|\n" + CLEAN.replace(",", "|"),
        "Our experience\n\n" + CLEAN.replace("\n", ",\n,,,,\n"),
    ],
)
def test_a_csv_as_people_save_it(save, content):
    frame = glmort.read(save(content)).to_frame()
    assert list(frame) == ["age", "deaths", "exposure", "sex"]
    assert frame.to_numpy().tolist() == [[60, 10.5, 1000, "male"], [70, 22, 800.25, "female"]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "the file is empty"),
        ("<!DOCTYPE html>\n<html><body>Log in</body></html>", "this is a web page, not a table"),
        (b"%PDF-1.7", "this is a PDF"),
        ("age,deaths,exposure\n", "no rows of data"),
        ("age,deaths,size\n60,1,2\n", "no column named exposure"),
        ("age,deaths,deaths,exposure\n60,1,2,3\n", "two columns named 'deaths'"),
        (CLEAN + "80,many,500,male\n", "line 4: 'many' is not a number"),
        (CLEAN + "80,35,1,500,male\n", "line 4: the row has 5 cells"),
        (CLEAN + '80,"3,5",500,male\n', "line 4: 3,5 has another decimal mark than 10.5"),
        ("age;deaths;exposure\n60;10;1.000\n", "line 2: 1.000 could have a decimal mark or a"),
    ],
)
def test_a_bad_file_is_named_with_its_fault(save, content, message):
    with pytest.raises(DataError, match=f"data.csv.*{message}"):
        glmort.read(save(content))


def test_a_fitted_fault_names_the_file_and_line(save):
    with pytest.raises(DataError, match=r"data.csv, line 5 \(age 80, sex=male\).*negative"):
        glmort.graduate(glmort.read(save(CLEAN + "\n80,-1,500,male\n")), "gompertz")


def test_an_hmd_pair_counts_nothing_twice_and_keeps_gaps(pair):
    frame = glmort.read(*pair).to_frame()
    assert frame["year"].tolist() == ["1925-", "1925+", "1925+"] * 2
    assert frame["sex"].tolist() == ["female"] * 3 + ["male"] * 3
    assert frame["width"].tolist() == [1, 1, np.inf] * 2
    np.testing.assert_equal(frame["deaths"].to_numpy(), [1, 4, 5, 2, np.nan, 6])
    pd.testing.assert_frame_equal(glmort.read(*pair[::-1]).to_frame(), frame)


@pytest.mark.parametrize(
    ("title", "message"),
    [
        ("Erewhon, Exposure to risk (period 1x1)", "d.txt is for Utopia, but x.txt is for Erewhon"),
        ("Utopia, Exposure to risk (cohort 1x1)", "period 1x1, but x.txt is for cohort 1x1"),
        ("Utopia, Deaths (period 1x1)", "both hold deaths"),
        ("Utopia, Population size (abridged)", "population size"),
    ],
)
def test_an_hmd_mismatch(pair, save, title, message):
    with pytest.raises(DataError, match=message):
        glmort.read(pair[0], save(hmd_text(title, EXPOSURES), "x.txt"))


def test_an_untitled_hmd_file_takes_the_other_role(pair, save):
    experience = glmort.read(pair[1], save(hmd_text(None, DEATHS), "x.txt"))
    pd.testing.assert_frame_equal(experience.to_frame(), glmort.read(*pair).to_frame())
    assert "x.txt has no title, and was taken to hold the deaths." in experience.notes


def test_real_hmd_totals(shared, hmd):
    for name, column in (("Deaths", "deaths"), ("Exposures", "exposure")):
        path = shared / "data" / "hmd" / f"BEL.{name}_1x1.txt"
        raw = pd.read_csv(path, sep=r"\s+", skiprows=2, na_values=".")
        totals = hmd("BEL").to_frame().groupby("sex")[column].sum()
        assert totals.tolist() == pytest.approx([raw["Female"].sum(), raw["Male"].sum()], rel=1e-12)

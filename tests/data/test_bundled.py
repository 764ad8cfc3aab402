import pytest

import frailtyfit as ff
from frailtyfit.data.bundled import bundled, dataset_names

# Rows, and one column's total, as the R packages have them.
TOTALS = {
    "kidney": (76, "status", 58),
    "rats": (300, "status", 42),
    "veteran": (137, "status", 128),
    "flchain": (7874, "death", 2169),
    "cgd": (203, "status", 76),
    "bladder1": (294, "status", 274),
    "colon": (1858, "status", 920),
    "pbcseq": (1945, "futime", None),
    "cav": (2846, "firstobs", 622),
    "bcdeter": (95, "treat", 144),
    "hernia": (4, "count", 600),
}


@pytest.mark.parametrize("name", TOTALS)
def test_data_set_is_whole(name):
    rows, column, total = TOTALS[name]
    table = ff.load_dataset(name)
    assert len(table) == rows
    assert total is None or table[column].sum() == pytest.approx(total)


def test_every_data_set_is_described_and_credited():
    page = (bundled("datasets") / "README.md").read_text(encoding="utf-8")
    for name, description in dataset_names().items():
        assert description, name
        assert f"`{name}`" in page


def test_misspelt_name_gets_a_suggestion():
    with pytest.raises(ff.InputError, match="Did you mean 'kidney'"):
        ff.load_dataset("kidny")

"""Tables with a row for each asset, as people save them."""

import pandas as pd
import pytest

from distcomp import InputError
from distcomp.io.asset_groups import read_asset_groups
from distcomp.io.asset_values import read_asset_values

ASSETS = ["NA", "0700", "S&P 500", "-X"]
HELD = {"NA": 0.125, "0700": 0.875}


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "t").write_text(text)
        return str(tmp_path / "t")

    return save


@pytest.mark.parametrize(
    "text",
    [
        "NA,0.125\n0700,0.875",
        ",0\nNA,0.125\n0700,0.875",
        ",ticker,share\n0,NA,0.125\n1,0700,0.875",
        "Holdings;\nAs of;2024-01-31\n\nTitel;Anteil\nna;0,125\n700;0,875\nTotal;1\n\nSource: us",
        "price\tWeight (%)\tname\n10\t12.5\tNA\n20\t87.5\t0700",
        "asset weight\nNA 12.5%\n0700 87.5%",
        "NA,0700\n0.125,0.875",
        '{"NA": 0.125, "0700": 0.875}',
    ],
)
def test_weights(saved, text):
    assert read_asset_values(saved(text), ASSETS, ["weight"]).values == HELD


@pytest.mark.parametrize("writer", ["to_excel", "to_parquet"])
def test_binary_formats(tmp_path, writer):
    path = tmp_path / "t.xlsx"
    table = pd.DataFrame({"weight": HELD, "region": {"NA": "NA", "0700": "Asia"}})
    getattr(table, writer)(path)
    assert read_asset_values(str(path), ASSETS, ["weight"]).values == HELD
    assert read_asset_groups(str(path), ASSETS).members == {"region:NA": ["NA"], "Asia": ["0700"]}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is empty"),
        ("asset,weight\nZZZ,1", "no row names one of the assets"),
        ("asset,weight\nNA,0.5\n0700,half", "line 3 holds 'half' for '0700'"),
        ("asset,weight\nNA,0.5\n0700,", "line 3 holds nothing"),
        ("asset,weight\nNA,0.5\nNA,0.5", "line 3 lists 'NA' again"),
        ("asset,weight\nNA,0,5", "line 2 has 3 cells"),
        ("asset,weight\nNA,50%\n0700,50", "percent signs"),
        ("asset,old,new\nNA,1,0", "several, 'old', 'new'"),
        ('{"status": "infeasible", "weights": null}', "has no weights"),
        ('{"NA": 1, "NA": 0}', "listed 2 times"),
    ],
)
def test_doubtful_weights_are_refused(saved, text, cause):
    with pytest.raises(InputError, match=cause):
        read_asset_values(saved(text), ASSETS, ["weight"])


@pytest.mark.parametrize(
    ("text", "members"),
    [
        ("0700,Tech\n'-X,tech.\nS&P 500,", {"Tech": ["0700", "-X"]}),
        ("asset,group\n0700,A\n0700,B", {"A": ["0700"], "B": ["0700"]}),
        (
            "asset,Tech,GICS,weight\nNA,0,40,0.5\n0700,1,45,0.5",
            {"Tech": ["0700"], "40": ["NA"], "45": ["0700"]},
        ),
        (
            "Wert;sector;country\nNA;Other;CA\n0700;Tech;Other",
            {"sector:Other": ["NA"], "Tech": ["0700"], "CA": ["NA"], "country:Other": ["0700"]},
        ),
        ("Wert,sector\nTYPO,Bank\n0700,Tech", {"Bank": ["TYPO"], "Tech": ["0700"]}),
    ],
)
def test_groups(saved, text, members):
    assert read_asset_groups(saved(text), ASSETS).members == members

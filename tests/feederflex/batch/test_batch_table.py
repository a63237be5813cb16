"""The table of a batch, read as a scenario's [grid] would be."""

import pytest

from feederflex.batch.table import read_feeders
from feederflex.scenario.files import load_scenario
from feederflex.scenario.grid_settings import GridSettings
from feederflex_base import InputError


def read(folder, text):
    (folder / "feeders.csv").write_text(text, encoding="utf-8")
    return read_feeders(folder / "feeders.csv")


def test_a_row_means_what_the_same_keys_mean_in_a_scenario(tmp_path, monkeypatch):
    (tmp_path / "scenario.toml").write_text(
        '[grid]\nnetwork = "nets/a.csv@11kV"\nder = "ders.csv"\nprofile = "day.csv"\n'
        'open = ["s1", "s2"]\nv_max_pu = 1.04\nthermal = false\nreactive = "lag"\n'
    )
    (tmp_path / "feeders.csv").write_text(
        "Name;Network;DER;profile;open;V max (pu);thermal;reactive;load_margin;note\n"
        "007;nets/a.csv@11kV;ders.csv;day.csv;s1, s2;1,04;FALSE;Lag;;ask the planners\n"
    )
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    (feeder,) = read_feeders(tmp_path / "elsewhere" / ".." / "feeders.csv")
    assert feeder.name == "007"
    assert feeder.settings() == load_scenario(tmp_path / "scenario.toml").grid
    assert feeder.settings().der == str(tmp_path / "ders.csv")


def test_every_key_of_the_grid_is_a_column(tmp_path):
    defaults = GridSettings().model_dump()
    cells = ["" if value in (None, []) else str(value) for value in defaults.values()]
    (feeder,) = read(tmp_path, f"name,{','.join(defaults)}\na,{','.join(cells)}\n")
    assert feeder.settings() == GridSettings()


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        (",1.04", "line 3: the network is missing"),
        ("ieee13,#N/A", "line 3: v_max_pu = '#N/A'"),
        ("ieee13,NaN", "line 3: v_max_pu = 'NaN'"),
        ("ieee13,104", "line 3: v_max_pu = 104"),
    ],
)
def test_a_bad_cell_is_no_default_and_concerns_its_row_alone(tmp_path, cells, words):
    good, bad = read(tmp_path, f"name,network,v_max_pu\na,ieee13,1.03\nb,{cells}\n")
    assert good.settings().v_max_pu == 1.03
    with pytest.raises(InputError, match=words):
        bad.settings()


def test_a_misspelt_column_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"unknown column 'v_max'\. Did you mean 'v_max_pu'"):
        read(tmp_path, "name,network,v_max\na,ieee13,1.03\n")


@pytest.mark.parametrize(
    "name", ["", "../up", "a/b", "a\\b", "c:d", ".hidden", "end.", "NUL", "com1.x", "é" * 101]
)
def test_a_name_has_to_fit_a_file(tmp_path, name):
    with pytest.raises(InputError, match="line 3, column 'name'"):
        read(tmp_path, f"name,network\nNord 1.2 (Süd),ieee13\n{name},ieee13\n")


@pytest.mark.parametrize("second", ["Süd", "SÜD", "Su\u0308d"])
def test_two_names_may_not_share_a_file_on_any_system(tmp_path, second):
    with pytest.raises(InputError, match=r"line 3.*would share its file with 'Süd'.*line 2"):
        read(tmp_path, f"name,network\nSüd,ieee13\n{second},ieee37\n")

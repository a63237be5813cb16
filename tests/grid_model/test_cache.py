"""The cache's own promises: exact data, and no harm from damage, rivals or a bad folder."""

import json
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from feederflex_base import CACHE_DIR, NO_CACHE
from grid_model import cache
from grid_model.cache import entry, remembered
from grid_model.cache.codec import NotDataError, decode, encode
from grid_model.limits import Limits


def round_trip(value):
    return decode(encode(value))


def test_plain_values_and_records_keep_their_types():
    value = {
        (1, "a"): [None, True, 1, 1.0, -0.0, np.inf, 1 - 2j, range(1, 7, 2), "\ud800é"],
        2: frozenset([3]),
    }
    value |= {"dict": Limits(0.1 + 0.2), "scalars": (np.float64(0.1), np.int32(2), np.True_)}
    assert repr(round_trip(value)) == repr(value)


def test_arrays_keep_their_bits_and_their_order():
    full = np.random.default_rng(0).normal(size=(3, 4)) * (1 + 1j)
    for array in full, full.T, full[:, ::2], full[:0], full.real > 0:
        again = round_trip(array)
        np.testing.assert_array_equal(again, array, strict=True)
        assert again.flags.writeable and again.flags.fnc == array.flags.fnc
    for kind in sparse.csr_array, sparse.csc_array:
        again = round_trip(kind(full))
        assert type(again) is kind and (again.toarray() == full).all()


def test_tables_keep_their_types_and_their_gaps():
    columns = {"a": pd.array([1, None], "Int64"), "b": [None, np.nan], "c": ["1", 1], "d": [1, 2]}
    table = pd.DataFrame(columns, pd.Index([7, 3], name="row")).astype({"d": "uint32"})
    table["b"] = pd.Series([None, np.nan], table.index, object)
    for each in table, table[:0], pd.DataFrame():
        pd.testing.assert_frame_equal(round_trip(each), each, check_exact=True)
    assert round_trip(table).b.tolist() == [None, np.nan]


@pytest.mark.parametrize(
    "value", [len, Limits, threading.Event(), pd.Series(["a"], dtype="category")]
)
def test_what_is_no_data_is_computed_each_time(own_cache, value):
    assert remembered("key", lambda: value) is value
    assert remembered("key", lambda: "again") == "again"


@pytest.mark.parametrize(
    "names", [("pathlib", "Path"), ("grid_model.cache", "Path"), ("grid_model.cache", "remembered")]
)
def test_an_entry_cannot_name_a_function_or_a_foreign_class(names):
    text = json.dumps({"record": [*names, {"dict": [[], []]}]}).encode()
    with pytest.raises(NotDataError):
        decode(len(text).to_bytes(8) + text)


def test_a_value_is_kept_under_its_key_and_an_error_is_not(own_cache):
    with pytest.raises(ZeroDivisionError):
        remembered("a", lambda: 1 / 0)
    found = [remembered(key, lambda k=k: k) for k, key in enumerate(["a", "b", "a", None, None])]
    assert found == [0, 1, 0, 3, 4]


def test_any_damage_is_a_miss_and_is_mended(own_cache):
    remembered("key", lambda: np.array([1.05]))
    (path,) = own_cache.iterdir()
    whole = path.read_bytes()
    flipped = [whole[:k] + bytes([whole[k] ^ 1]) + whole[k + 1 :] for k in range(len(whole))]
    for damaged in *flipped, whole[:-1], whole + b"\0", b"":
        path.write_bytes(damaged)
        assert remembered("key", lambda: "anew") == "anew"
    assert remembered("key", lambda: "once more") == "anew"


def test_an_entry_under_the_name_of_another_is_a_miss(own_cache):
    remembered("a", lambda: 1), remembered("b", lambda: 2)
    first, second = own_cache.iterdir()
    one, other = first.read_bytes(), second.read_bytes()
    first.write_bytes(other), second.write_bytes(one)
    assert [remembered(key, lambda: 0) for key in "ab"] == [0, 0]


def test_other_source_or_another_library_is_a_miss(own_cache, tmp_path, monkeypatch):
    (package := tmp_path / "package").mkdir()
    monkeypatch.setattr(cache, "_PACKAGES", [package])
    monkeypatch.setattr(cache, "_software", cache._software.__wrapped__)
    found = []
    for k, (source, version) in enumerate([("a", "1"), ("b", "1"), ("b", "2"), ("a", "1")]):
        (package / "module.py").write_text(source)
        monkeypatch.setattr(cache.metadata, "version", lambda _, version=version: version)
        found.append(remembered("key", lambda k=k: k))
    assert found == [0, 1, 2, 0]


def test_two_writers_leave_one_whole_entry(own_cache):
    together = threading.Barrier(2, timeout=30)

    def write(value):
        return remembered("key", lambda: (together.wait(), np.full(500_000, value))[1])[0]

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(write, [1, 2])) == [1, 2]
    assert set(remembered("key", lambda: [0])) in ({1}, {2})
    assert len(list(own_cache.iterdir())) == 1


@pytest.mark.skipif(os.name == "nt", reason="Windows has no flock")
def test_a_second_reader_waits_for_the_first_but_not_for_ever(own_cache, monkeypatch):
    def slowly(pool, key):
        others.append(pool.submit(remembered, key, lambda: "second", wait=True))
        threading.Event().wait(0.2)
        return "first"

    others = []
    with ThreadPoolExecutor(1) as pool:
        remembered("a", lambda: slowly(pool, "a"), wait=True)
    assert others[0].result() == "first"
    monkeypatch.setattr(entry, "LONGEST_WAIT_S", 0.1)
    assert remembered("b", lambda: remembered("b", lambda: 2, wait=True), wait=True) == 2


def test_the_least_recently_used_give_way_and_other_files_stay(own_cache, monkeypatch):
    monkeypatch.setattr(entry, "LARGEST_BYTES", 250_000)
    remembered("a", lambda: "a" * 100_000), remembered("b", lambda: "b" * 100_000)
    (own_cache / "notes.txt").write_text("mine")
    for path in own_cache.iterdir():
        os.utime(path, (0, 0))
    remembered("a", str), remembered("c", lambda: "c" * 100_000)
    assert [remembered(key, str)[:1] for key in "acb"] == ["a", "c", ""]
    assert (own_cache / "notes.txt").read_text() == "mine"


def test_it_can_be_switched_off(own_cache, monkeypatch):
    remembered("a", lambda: 1)
    monkeypatch.setenv(NO_CACHE, "1")
    assert [remembered(key, lambda: 2, wait=True) for key in "ab"] == [2, 2]
    assert len(list(own_cache.iterdir())) == 1


@pytest.mark.parametrize("folder", ["{}/file/cache", "{}/file", "~nobody-has-this-name/cache"])
def test_a_folder_that_cannot_be_written_is_no_error(own_cache, tmp_path, monkeypatch, folder):
    (tmp_path / "file").touch()
    monkeypatch.setenv(CACHE_DIR, folder.format(tmp_path))
    assert [remembered("a", lambda k=k: k, wait=True) for k in (1, 2)] == [1, 2]

import contextlib
import json
import os
import random
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import ssmjax as sj
from tests.forecasting.toys import Smoother, given, panel, series


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.ssmjax"


def edit(path, change):
    with zipfile.ZipFile(path) as archive:
        header, arrays = json.loads(archive.read("forecaster.json")), archive.read("arrays.bin")
    change(header)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("forecaster.json", json.dumps(header))
        archive.writestr("arrays.bin", arrays)


def test_a_loaded_forecaster_forecasts_and_updates_exactly(path):
    table = panel().assign(u=0.25)
    table["unique_id"] = table["unique_id"].str[1:].astype(int)
    old, new = table[table["ds"] < "2021"], table[table["ds"] > "2021-02"]
    future = pd.DataFrame({"ds": pd.date_range("2021", periods=24, freq="MS"), "u": 1.0})
    original = given(Smoother(inputs=1), inputs="u").fit(old)
    original.save(path)
    loaded = sj.load(path, classes=[Smoother])
    for use in (
        lambda f: f.predict(2, future=future),
        lambda f: f.update(new).predict(2, future=future),
        lambda f: f.summary(),
        lambda f: f.recent(),
        lambda f: f.fit(table).predict(2, future=future),
    ):
        assert_frame_equal(use(loaded), use(original), check_exact=True)


def test_zoned_data_in_a_new_process(path):
    table = panel([40], freq="h", start="2024-10-25 09:00", tz="Europe/Berlin")
    original = given(sj.GaussianProcess(sj.Matern(0), noise_variance=0.1)).fit(table)
    original.save(path)
    code = "import sys, ssmjax; print(ssmjax.load(sys.argv[1]).predict(4, 80).to_csv(), end='')"
    environment = os.environ | {"TZ": "America/Lima", "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    printed = subprocess.check_output([sys.executable, "-c", code, path], text=True, env=environment)
    assert printed.splitlines() == original.predict(4, 80).to_csv().splitlines()


def test_the_size_does_not_grow_with_the_data(path):
    sizes = []
    for length in (200, 20_000):
        given().fit(series(range(length), np.random.default_rng(0).normal(size=length))).save(path)
        sizes.append(path.stat().st_size)
    assert sizes[1] == pytest.approx(sizes[0], rel=0.02)


def test_identical_arrays_are_held_once(path):
    fitted = given().fit(panel())
    fitted.save(path)
    for forecaster in (fitted, sj.load(path, classes=[Smoother])):
        assert forecaster.fitted_model("s00")[0].rate is forecaster.fitted_model("s02")[0].rate


def test_damage_anywhere_is_refused_or_harmless(path):
    original = given().fit(panel([5]))
    original.save(path)
    content, expected = path.read_bytes(), original.predict(2)
    for place in range(0, len(content), 7):
        path.write_bytes(content[:place])
        with pytest.raises(ValueError, match="cut short"):
            sj.load(path, classes=[Smoother])
        path.write_bytes(content[:place] + bytes([content[place] ^ 0x55]) + content[place + 1 :])
        try:
            loaded = sj.load(path, classes=[Smoother])
        except ValueError as error:
            assert "damaged" in str(error)
        else:
            assert_frame_equal(loaded.predict(2), expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda header: header.update(format=99), "format 99.*Upgrade"),
        (lambda header: header["series"][0]["model"].update({"class": "Other"}), r"classes=\[Other\]"),
        (lambda header: header["series"][0]["state"].pop("level"), "state does not fit"),
        (lambda header: header["arrays"][0].update(dtype="O"), "damaged"),
    ],
)
def test_files_that_do_not_fit_are_refused(path, change, message):
    given().fit(panel()).save(path)
    edit(path, change)
    with pytest.raises(ValueError, match=message):
        sj.load(path, classes=[Smoother])


def test_a_field_added_later_takes_its_default(path):
    given().fit(panel([5])).save(path)
    edit(path, lambda header: header["series"][0]["model"]["fields"].pop("inputs"))
    assert sj.load(path, classes=[Smoother]).fitted_model()[0].inputs == 0


def test_a_function_cannot_be_saved(path):
    forecaster = given(sj.GaussianProcess(sj.Matern(0), noise_variance=0.1, trend=lambda t: t)).fit(
        panel([5])
    )
    with pytest.raises(ValueError, match=r"model\.trend is a function"):
        forecaster.save(path)
    assert not list(path.parent.iterdir())


def test_the_old_file_is_intact_until_the_new_one_is_on_the_disk(path, monkeypatch):
    given().fit(panel([5])).save(path)
    old, at_the_last_moment = path.read_bytes(), []

    def interrupt(descriptor):
        at_the_last_moment.append(path.read_bytes())
        raise KeyboardInterrupt

    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        given().fit(panel()).save(path)
    assert at_the_last_moment == [old] == [each.read_bytes() for each in path.parent.iterdir()]


def test_no_more_is_unpacked_than_the_header_lists(path):
    given().fit(panel([5])).save(path)
    with zipfile.ZipFile(path) as archive:
        header, arrays = archive.read("forecaster.json"), archive.read("arrays.bin")
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("forecaster.json", header)
        archive.writestr("arrays.bin", arrays + bytes(2**20))
    with pytest.raises(ValueError, match=f"at most {len(arrays)} are expected"):
        sj.load(path, classes=[Smoother])


def test_a_header_with_any_value_anywhere_is_refused_or_loads(path):
    given(Smoother(inputs=1), inputs="u").fit(panel([5]).assign(u=1.0)).save(path)
    content, generator = path.read_bytes(), random.Random(0)

    def spoil(node):
        while (
            isinstance(
                child := node[
                    key := generator.choice(list(node) if isinstance(node, dict) else range(len(node)))
                ],
                dict | list,
            )
            and child
            and generator.random() < 0.9
        ):
            node = child
        node[key] = generator.choice([None, -1, 0, 10**12, 1.5, "", "x", [], {}, [1], {"array": 99}, True])

    for _ in range(20 * int(os.environ.get("SSMJAX_FUZZ", 12))):
        path.write_bytes(content)
        edit(path, spoil)
        with contextlib.suppress(ValueError):
            loaded = sj.load(path, classes=[Smoother])
            loaded.summary(), loaded.recent(), repr(loaded)

"""Files of released versions, and the changes that bring them up to date."""

import importlib
import inspect
import pkgutil

import equinox as eqx
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import ssmjax as sj
from ssmjax.core.distributions.adapter import NumPyroPrediction
from ssmjax.forecasting import migrations, settings
from ssmjax.forecasting.saved_classes import SAVED_CLASSES
from ssmjax.forecasting.serialize import saved_name
from tests.forecasting import saved
from tests.forecasting.test_saving import edit
from tests.forecasting.toys import given, panel

FILES = sorted(path.stem for path in saved.FOLDER.glob("*.ssmjax"))


@pytest.mark.parametrize("name", FILES)
def test_files_of_released_versions_give_their_forecasts(name, monkeypatch, tmp_path):
    # What a model's name means today must make no difference, but to a series that waits to outgrow its
    # fallback.
    if name != "naive-3":
        monkeypatch.delattr(settings, "find_recipe")
    saved.load(saved.FOLDER / f"{name}.ssmjax").save(tmp_path / "again")
    forecast = saved.forecast(saved.load(tmp_path / "again"), name)
    expected = pd.read_csv(saved.FOLDER / f"{name}.csv", parse_dates=["ds"])
    assert_frame_equal(forecast[list(expected)], expected, check_dtype=False, rtol=1e-6)


@pytest.mark.parametrize("version", range(1, migrations.FORMAT + 1))
def test_every_class_of_a_format_is_in_some_file_of_it(version):
    listed = saved.FOLDER / f"classes-{version}.txt"
    if version == migrations.FORMAT and not listed.exists():
        pytest.skip("This format is not released. `python -m tests.forecasting.saved` writes its files.")
    names = set(listed.read_text().split())
    assert saved.classes_held(version) == names <= set(SAVED_CLASSES)
    assert version < migrations.FORMAT or names == set(SAVED_CLASSES)


def test_the_table_names_each_class_where_it_is_defined():
    for name, place in SAVED_CLASSES.items():
        assert saved_name(pkgutil.resolve_name(f"ssmjax.{place}")) == name


def test_every_model_and_kernel_and_public_module_is_in_the_table():
    for package in ("kernels", "learning", "models"):
        for module in pkgutil.walk_packages([f"{sj.__path__[0]}/{package}"], f"ssmjax.{package}."):
            importlib.import_module(module.name)

    def final(cls):
        below = [each for each in cls.__subclasses__() if each.__module__.startswith("ssmjax.")]
        return {leaf for each in below for leaf in final(each)} if below else {cls}

    public = [getattr(sj, name) for name in sj.__all__]
    modules = [each for each in public if isinstance(each, type) and issubclass(each, eqx.Module)]
    concrete = {cls for each in modules for cls in final(each) if not inspect.isabstract(cls)}
    # Users subclass the first, the second holds its fit's loss, which is code, and no state holds the third.
    concrete -= {sj.StateSpaceKernel, sj.FitResult, NumPyroPrediction}
    assert set(map(saved_name, concrete)) <= set(SAVED_CLASSES)


def rename(entries, old, new):
    for name in [name for name in entries if old in name]:
        entries[name.replace(old, new)] = entries.pop(name)


def halved(arrays):
    return {name.removeprefix("double_"): array / 2 for name, array in arrays.items()}


@pytest.fixture
def check(tmp_path, monkeypatch):
    """Make a file look older with `undo`, and see that `change` gives the original back."""

    def check(undo, change):
        pair = [sj.GaussianProcess(sj.Matern(0, 400.0, 9.0), 0.1), sj.GaussianProcess(sj.Matern(1), 0.1)]
        original, path = given(sj.Aggregation(pair)).fit(panel([5])), tmp_path / "old"
        original.save(path)

        def age(header):
            header.update(format=1, settings=header["settings"] | {"model": "gp", "learn": True})
            undo(header["series"][0]["model"]["fields"], header["series"][0]["state"])

        edit(path, age)
        monkeypatch.setitem(migrations.CHANGES, 2, [])
        with pytest.raises(ValueError, match="fit again") as refusal:
            sj.load(path)
        assert "damaged" not in str(refusal.value)
        monkeypatch.setitem(migrations.CHANGES, 2, [change])
        return sj.load(path).fitted_model(), original.fitted_model()

    return check


def test_a_renamed_field(check):
    change = migrations.RenamedField("Aggregation", "experts", "models")
    assert eqx.tree_equal(*check(lambda fields, _: rename(fields, "models", "experts"), change))


def test_an_added_field(check):
    change = migrations.AddedField("Aggregation", "models", (sj.GaussianProcess(sj.Matern(0), 0.5),) * 2)

    def undo(fields, state):
        del fields["models"]
        state.update({path.replace(".0.", ".1.", 1): leaf for path, leaf in state.items() if ".0." in path})

    (model, _), _ = check(undo, change)
    assert model.models[1].noise_variance == 0.5


def test_recomputed_fields(check):
    change = migrations.RecomputedFields("Aggregation", lambda old: {"models": old.pop("nested")[0], **old})
    undo = lambda fields, _: fields.update(nested={"list": [fields.pop("models")]})  # noqa: E731
    assert eqx.tree_equal(*check(undo, change))


def test_a_renamed_path_at_any_depth(check):
    change = migrations.RenamedPath("clock", "time")
    assert eqx.tree_equal(*check(lambda _, state: rename(state, "time", "clock"), change))


def test_a_path_that_a_state_still_has_is_not_renamed():
    arrays = {"level.mean": 1, "a.level.mean": 2, "a.levels.mean": 3}
    renamed = migrations.RenamedPath("level", "state").state(arrays, {"level.mean": 0})
    assert renamed == {"level.mean": 1, "a.state.mean": 2, "a.levels.mean": 3}


def test_an_added_path_starts_as_in_the_initial_state(check):
    (_, state), _ = check(lambda _, state: state.pop("log_weights"), migrations.AddedPath("log_weights"))
    np.testing.assert_allclose(np.exp(state.log_weights), [0.5, 0.5])


def test_a_recomputed_state_at_any_depth(check):
    change = migrations.RecomputedState(("double_time",), halved)
    (_, state), _ = check(lambda _, state: rename(state, "time", "double_time"), change)
    assert [state.time, *(member.time for member in state.members)] == [2, 2, 2]


def test_a_state_is_recomputed_only_where_all_the_paths_are():
    change = migrations.RecomputedState(("s.a", "s.b"), lambda old: {"s.sum": old["s.a"] + old["s.b"]})
    arrays = {"s.a": 1, "s.b": 2, "m.0.s.a": 3, "m.0.s.b": 4, "n.s.a": 5, "has.a": 6, "has.b": 7}
    assert change.state(arrays, {}) == {"s.sum": 3, "m.0.s.sum": 7, "n.s.a": 5, "has.a": 6, "has.b": 7}

import io
import os
import signal
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from pandas.testing import assert_frame_equal
from typer.testing import CliRunner

from ssmjax.cli import app
from tests.forecasting.toys import Smoother, given, panel


class Fatal(Smoother):
    """Kills the first worker that checks a series of 17 rows, in the middle of its task."""

    marker: str = eqx.field(static=True, default="")

    def check(self, t, y, x):
        if len(t) == 17 and not Path(self.marker).exists():
            Path(self.marker).write_text(str(os.getpid()))
            os.kill(os.getpid(), signal.SIGKILL)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def test_a_cluster_gives_the_same_results(client):
    table = panel(range(20, 36))
    table["u"] = np.random.default_rng(0).normal(size=len(table))
    place = table.groupby("unique_id").cumcount(ascending=False)

    def results(**settings):
        forecaster = given(Smoother(inputs=1), inputs="u", **settings)
        forecaster.fit(table[place >= 5]).update(table[place.between(2, 4)])
        return forecaster.predict(2, 80, future=table), forecaster.backtest(table, 2, 3), forecaster.summary()

    for there, here in zip(results(client=client), results(), strict=True):
        assert_frame_equal(there, here, rtol=1e-12)


def test_the_command_line_takes_an_address(client):
    arguments = ["forecast", "-", "--horizon", "1", "--model", "gp", "--cluster", client.scheduler.address]
    client.get_task_stream()
    before = len(client.get_task_stream())
    result = CliRunner().invoke(app, arguments, "t,a,b\n1,5,7\n2,5,7\n")
    assert pd.read_csv(io.StringIO(result.stdout))["forecast"].tolist() == [5, 7]
    assert len(client.get_task_stream()) > before


def test_a_killed_worker_costs_nothing_but_time(client, tmp_path):
    table, marker = panel(range(10, 26)), tmp_path / "killed"
    workers = set(client.run(os.getpid).values())
    forecast = given(Fatal(marker=str(marker)), client=client).fit(table).predict(2)
    assert int(marker.read_text()) in workers
    assert_frame_equal(forecast, given().fit(table).predict(2), rtol=1e-12)


SHARDED = """
from ssmjax.forecasting.runtime import batching
from tests.forecasting.toys import given, panel

fetch = batching.jax.device_get
def spy(output):
    shards = batching.jax.tree.leaves(output)[0].addressable_shards
    assert len({shard.index[0].start for shard in shards}) == 3
    return fetch(output)
batching.jax.device_get = spy
print(given().fit(panel(range(10, 21))).predict(2, 80).to_csv())
"""


def test_batches_are_sharded_over_the_devices():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    root = Path(__file__).parents[2]
    printed = subprocess.check_output([sys.executable, "-c", SHARDED], text=True, env=environment, cwd=root)
    expected = given().fit(panel(range(10, 21))).predict(2, 80)
    np.testing.assert_allclose(
        pd.read_csv(io.StringIO(printed)).iloc[:, 3:], expected.iloc[:, 2:], rtol=1e-12
    )

"""Many fits and Monte Carlo studies give the numbers of single fits, wherever they run.

Most use an ARCH model, whose batch compiles soonest.
"""

import json
import os
import pickle
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import optax
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import jaxsv
from jaxsv.cli import main
from jaxsv.studies import estimating, statistics, workers
from tests.support.cases import sp500
from tests.support.saving import assert_same

MODEL, PARAMS = jaxsv.GARCH(kind="arch"), {"const": 0.1, "omega": 0.6, "alpha": [0.4]}
TRUTH, DAYS, COUNT = {"arch": (MODEL, PARAMS)}, 500, 400
TOML = f"""
n = {DAYS}
replications = {COUNT}
folder = "kept"
[truths.arch]
model = "GARCH(kind=arch)"
params = {{ const = 0.1, omega = 0.6, alpha = [0.4] }}
"""


@pytest.fixture(scope="module")
def whole():
    return jaxsv.study(TRUTH, DAYS, COUNT)


def same(found, whole):
    for name in "table", "overall", "replications":
        pd.testing.assert_frame_equal(getattr(found, name), getattr(whole, name), rtol=1e-7)


def batches(folder):
    return sorted(folder.glob("batch-*.parquet"))


def columns():
    frame = pd.DataFrame({i: jaxsv.simulate(MODEL, PARAMS, DAYS, key=i).returns for i in range(3)})
    frame.iloc[:60, 1], frame.iloc[[70, 200], 2] = np.nan, np.nan
    return frame.set_axis(["whole", "late", "gaps"], axis=1)


@pytest.mark.parametrize("batch", [None, 8])
def test_each_column_gets_its_own_fit_and_a_bad_one_spoils_no_other(batch):
    frame = columns().assign(empty=np.nan, flat=1.0, text="x", huge=np.inf)
    with pytest.warns(jaxsv.FitWarning, match="4 of 7 fits failed"):
        table = jaxsv.fit_many(MODEL, frame, batch=batch)
    for name, y in columns().items():
        fit = jaxsv.fit(MODEL, y.loc[y.first_valid_index() :])
        want = [fit.params["omega"], fit.std_errors["alpha"][0], fit.loglik, fit.bic, fit.nobs]
        got = table.loc[name, ["omega", "alpha[0]_se", "loglik", "bic", "nobs"]]
        np.testing.assert_allclose(got.astype(float), want, rtol=1e-7)
    assert table["converged"].tolist() == [True] * 3 + [False] * 4
    assert table["omega"][3:].isna().all()
    for reason, word in zip(table["reason"][3:], ("empty", "constant", "'x'", "inf"), strict=True):
        assert word in reason


def spy_on_batches(monkeypatch):
    """Return a list that gains the shape of each batch of fits."""
    shapes, fit_batch = [], estimating.fit_batch

    def spy(request, rows, *others):
        shapes.append(rows.y.shape)
        return fit_batch(request, rows, *others)

    monkeypatch.setattr(estimating, "fit_batch", spy)
    return shapes


@pytest.mark.slow
def test_shorter_series_share_the_program_of_longer_ones_and_keep_their_numbers(monkeypatch):
    frame = dict(columns().items()) | {"short": columns()["whole"][:200]}
    jobs = (
        lambda batch: jaxsv.fit_many(MODEL, frame, batch=batch),
        lambda batch: jaxsv.study(TRUTH, [200, DAYS], 2, batch=batch).replications,
    )
    shapes = spy_on_batches(monkeypatch)
    alone = [job(None) for job in jobs]
    assert not shapes  # so few series do not repay a batch
    for job, want in zip(jobs, alone, strict=True):
        pd.testing.assert_frame_equal(job(8), want, rtol=1e-7)
    assert shapes == [(8, 512)] * 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "hard", "tolerance"),
    [
        (jaxsv.GARCH(), ["noise", "tiny"], 1e-7),  # float32 itself is 1e-5 off
        (jaxsv.SV(mean="zero"), ["tiny"], 5e-4),  # the tolerance of quadrature
    ],
    ids=["garch", "sv"],
)
def test_a_search_in_float32_ends_at_the_maximum_of_float64(model, hard, tolerance, monkeypatch):
    y = sp500("2007-01-01", 500).to_numpy()
    noise = np.random.default_rng(0).normal(size=500)
    # "tiny" underflows in float32, and the GARCH likelihood of "noise" is nearly flat.
    frame = {"percent": y, "decimal": y / 100, "tiny": 1e-48 * y, "noise": noise}
    want, repeated, alone = jaxsv.fit_many(model, frame), [], estimating._estimate_singly

    def spy(estimator, case):
        repeated.extend(name for name in frame if np.array_equal(frame[name], case.y))
        return alone(estimator, case)

    monkeypatch.setattr(estimating, "_estimate_singly", spy)
    got = jaxsv.fit_many(model, frame, batch=4, precision="mixed")
    assert sorted(repeated) == hard
    np.testing.assert_allclose(got["loglik"], want["loglik"], rtol=0, atol=tolerance)
    assert got["notes"].equals(want["notes"])
    for name in want.columns[want.columns.str.endswith("_se")]:
        np.testing.assert_allclose(got[name], want[name], rtol=0.01)
        assert not (abs(got[name[:-3]] - want[name[:-3]]) > 1e-3 * want[name]).any()


def test_an_unknown_precision_is_refused():
    with pytest.raises(jaxsv.InputError, match=r"precision.*'mixed'"):
        jaxsv.fit_many(MODEL, columns(), precision="float32")
    with pytest.raises(jaxsv.InputError, match=r"precision.*'mixed'"):
        jaxsv.study(TRUTH, DAYS, 2, precision="float32")


@pytest.mark.slow
def test_a_batch_takes_the_steps_of_the_users_optimizer():
    estimators = {"default": {}, "adam": {"optimizer": optax.adam(0.05)}}
    rows = jaxsv.study(TRUTH, DAYS, 4, estimators=estimators, batch=8).replications
    default, adam = (rows.xs(name, level="estimator") for name in estimators)
    assert (abs(adam["omega"] - default["omega"]) < 0.02 * default["omega_se"]).all()
    with pytest.warns(jaxsv.FitWarning, match="3 of 3 fits failed"):
        table = jaxsv.fit_many(MODEL, columns(), optimizer=optax.sgd(0.0), batch=8)
    assert table["reason"].str.contains("learning rate").all()


def test_the_command_fits_every_column(tmp_path):
    columns().set_axis(pd.bdate_range("2020", periods=DAYS, name="date")).to_csv(tmp_path / "y.csv")
    flags = "--garch", "arch", "--columns", "gaps,whole", "--output", str(tmp_path / "fits.csv")
    assert main(["fit-many", str(tmp_path / "y.csv"), *flags, "--precision", "mixed"]) == 0
    want = jaxsv.fit_many(MODEL, columns())["omega"][["gaps", "whole"]]
    np.testing.assert_allclose(pd.read_csv(tmp_path / "fits.csv")["omega"], want, rtol=1e-6)


def test_the_tables_are_those_of_the_replications(whole):
    rows, table = whole.replications, whole.table.xs(("arch", DAYS, "auto"))
    errors = rows[["const", "omega", "alpha[0]"]] - [0.1, 0.6, 0.4]
    np.testing.assert_allclose(table["bias"], errors.mean())
    np.testing.assert_allclose(table["bias_error"], stats.sem(errors))
    np.testing.assert_allclose(table["rmse"], np.sqrt((errors**2).mean()))
    assert whole.overall["rmse_norm"].item() == pytest.approx(np.linalg.norm(table["rmse"]))
    assert whole.overall["bias_norm"].item() == pytest.approx(np.linalg.norm(table["bias"]))
    assert (np.abs(table["coverage"] - 0.95) < 4 * np.sqrt(0.95 * 0.05 / COUNT)).all()
    assert rows["omega"].is_unique and 0 < whole.overall["path_rmse"].item() < 0.1
    for kind in "estimates", "rmse":
        figure = whole.plot(kind)
        assert len(figure.axes) == 3
        pyplot.close(figure)


def test_monte_carlo_errors_are_the_standard_deviation_over_studies():
    errors = np.random.default_rng(0).normal([0.5, -1], [1, 2], size=(1000, 200, 2))
    for figure in statistics.norm_of_mean, lambda x: statistics.root_mean((x**2).sum(1)):
        values, claimed = np.array([figure(one) for one in errors]).T
        assert claimed.mean() == pytest.approx(values.std(), rel=0.1)


@pytest.mark.slow
def test_criteria_choose_between_models_and_failures_are_counted():
    estimators = {"true": {}, "zero": jaxsv.GARCH(kind="arch", mean="zero")}
    wild = jaxsv.SV(mean="zero"), {"mu": 2000.0, "phi": 0.5, "sigma": 0.1}
    found = jaxsv.study(TRUTH, DAYS, 40, estimators=estimators, paths=False)
    bic = found.replications["bic"].unstack("estimator")
    assert found.selection["bic"].tolist() == [
        np.mean(bic["true"] < bic["zero"]),
        np.mean(bic["true"] > bic["zero"]),
    ]
    assert found.selection["true_model"].tolist() == [True, False]
    with pytest.raises((jaxsv.InputError, jaxsv.NumericalError), match="overflow"):
        jaxsv.study(wild, DAYS, 3, estimators=[MODEL])
    stuck = {"stuck": {"estimator": "sample", "draws": 20, "chains": 1}}
    with pytest.warns(jaxsv.FitWarning, match="2 of 2 replications of stuck failed"):
        found = jaxsv.study(TRUTH, DAYS, 2, estimators=stuck)
    assert found.overall["failed"].item() == 2 and "not converged" in str(found.summary())


def test_lambda_errors_have_their_quantiles():
    model = jaxsv.SV(mean="zero", errors=jaxsv.GeneralisedLambda())
    path = jaxsv.simulate(model, {"mu": 0, "phi": 0.5, "sigma": 0.3}, 20_000)
    distribution = stats.tukeylambda(-1 / 6, scale=1 / 6)
    assert stats.kstest(path.returns / path.volatility, distribution.cdf).pvalue > 1e-3
    with pytest.raises(jaxsv.InputError, match="for simulating"):
        jaxsv.fit(model, path.returns[:100])


def test_the_batches_survive_a_damaged_manifest(whole, tmp_path):
    folder, spare = tmp_path / "study", tmp_path / "spare"
    jaxsv.study(TRUTH, DAYS, COUNT, folder=folder)
    first, manifest = set(batches(folder)), folder / "study.json"
    for damage in (lambda: manifest.write_text("{"), manifest.unlink):
        damage()
        with pytest.raises(jaxsv.InputError, match="1 replication in an empty folder"):
            jaxsv.study(TRUTH, DAYS, COUNT, folder=folder)
    jaxsv.study(TRUTH, DAYS, 1, folder=spare)
    manifest.write_bytes((spare / "study.json").read_bytes())
    same(jaxsv.study(TRUTH, DAYS, COUNT, folder=folder), whole)
    assert set(batches(folder)) == first
    assert_same(pickle.loads(pickle.dumps(whole)), whole)


def test_a_finished_study_is_extended_and_another_is_refused(whole, tmp_path):
    jaxsv.study(TRUTH, DAYS, 13, folder=tmp_path)
    first = {file: file.stat().st_mtime_ns for file in batches(tmp_path)}
    same(jaxsv.study(TRUTH, DAYS, COUNT, folder=tmp_path), whole)
    assert all(file.stat().st_mtime_ns == then for file, then in first.items())
    assert sum(len(pd.read_parquet(file)) for file in batches(tmp_path)) == COUNT
    for other in {"key": 1}, {"estimators": {"auto": {"covariance": "opg"}}}:
        with pytest.raises(jaxsv.InputError, match="another study"):
            jaxsv.study(TRUTH, DAYS, 2, folder=tmp_path, **other)
    with pytest.raises(jaxsv.InputError, match=r"another study.* omega was [\d.]+, and is now 1"):
        jaxsv.study({"arch": (MODEL, PARAMS | {"omega": 1})}, DAYS, 2, folder=tmp_path)
    (file := batches(tmp_path)[0]).write_bytes(file.read_bytes()[:-20])
    with pytest.raises(jaxsv.InputError, match=f"{file.name} is damaged"):
        jaxsv.study(TRUTH, DAYS, 2, folder=tmp_path)
    manifest = tmp_path / "study.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"version": 2}))
    with pytest.raises(jaxsv.InputError, match="upgrade"):
        jaxsv.study(TRUTH, DAYS, 2, folder=tmp_path)


def test_a_folder_of_format_1_resumes(whole, tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "stored" / "study", tmp_path / "study")
    found = jaxsv.study(TRUTH, DAYS, 10, folder=folder)
    assert sum(len(pd.read_parquet(file)) for file in batches(folder)) == 10
    pd.testing.assert_frame_equal(found.replications, whole.replications[:10], rtol=1e-6)


@pytest.mark.slow
def test_four_devices_give_the_same_table_after_a_kill(whole, tmp_path):
    (tmp_path / "study.toml").write_text(TOML)
    flags = os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=4"
    command = [sys.executable, "-m", "jaxsv", "study", str(tmp_path / "study.toml"), "--batch", "4"]
    with subprocess.Popen(command, env=os.environ | {"XLA_FLAGS": flags}) as process:
        while not batches(tmp_path / "kept") and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    assert 0 < len(batches(tmp_path / "kept")) < COUNT / 4
    subprocess.run(command, env=os.environ | {"XLA_FLAGS": flags}, check=True)
    assert len(batches(tmp_path / "kept")) == COUNT / 4
    same(jaxsv.study(TRUTH, DAYS, COUNT, folder=tmp_path / "kept"), whole)


@pytest.mark.slow
def test_a_cluster_gives_the_same_table_after_losing_a_worker(whole, tmp_path):
    from distributed import Client, LocalCluster

    def lose(pid):
        while len(batches(tmp_path)) < 3:
            time.sleep(0.01)
        os.kill(pid, 9)
        seen.append(len(batches(tmp_path)))

    how = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **how) as cluster, Client(cluster) as client:
        seen, pids = [], list(client.run(os.getpid).values())
        threading.Thread(target=lose, args=pids[:1], daemon=True).start()
        same(jaxsv.study(TRUTH, DAYS, COUNT, folder=tmp_path, client=client), whole)
        assert seen[0] < len(batches(tmp_path))
        many = jaxsv.fit_many(MODEL, columns(), client=client)
    pd.testing.assert_frame_equal(many, jaxsv.fit_many(MODEL, columns()), rtol=1e-7)


class Deadly(jaxsv.GARCH):
    """It kills any process but the one that made it."""

    maker: int = os.getpid()

    def next_state(self, *arguments):
        return super().next_state(*arguments) if os.getpid() == self.maker else os._exit(1)


@pytest.mark.slow
def test_a_cluster_may_start_empty_and_a_deadly_batch_spoils_no_other(
    whole, tmp_path, capsys, monkeypatch
):
    import dask
    from distributed import Client, LocalCluster

    monkeypatch.setattr(workers, "PATIENCE", 0.5)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(sys.path))
    estimators = {"deadly": Deadly(kind="arch", maker=os.getpid()), "auto": {}}
    how = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        # A LocalCluster retires a worker for good if it is down again this long after a death.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        LocalCluster(n_workers=0, **how) as cluster,
        Client(cluster) as client,
    ):
        threading.Timer(4, cluster.scale, [1]).start()
        with pytest.warns(jaxsv.FitWarning, match="4 of 4 replications of deadly failed.*killed"):
            found = jaxsv.study(
                TRUTH, DAYS, 4, estimators=estimators, folder=tmp_path, batch=4, client=client
            )
    assert "no workers" in capsys.readouterr().err
    np.testing.assert_allclose(found.replications["omega"][4:], whole.replications["omega"][:4])
    assert sum(len(pd.read_parquet(file)) for file in batches(tmp_path)) == 4


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("replications", "replicatons"), "did you mean 'replications'"),
        (("n = ", "n == "), "line 2"),
        (("omega = 0.6, ", ""), "omega"),
        (("GARCH(", "GARHC("), "did you mean 'GARCH'"),
        (("[truths.arch]", "[truths]"), "a table of its own"),
        (("[truths.arch]", "[estimators.a]\nmethod = 'eis'\n[truths.arch]"), "estimator 'a'"),
    ],
)
def test_a_bad_study_file_is_refused_before_any_work(change, message, tmp_path, capsys):
    (tmp_path / "study.toml").write_text(TOML.replace(*change))
    assert main(["study", str(tmp_path / "study.toml")]) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "kept").exists()

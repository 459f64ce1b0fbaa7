import csv
import importlib.util
import json
import os
import threading
import time
from pathlib import Path

import common
import distributed
import numpy as np
import psutil
import pytest

import jaxrv
from jaxrv.cli.main import main
from jaxrv.survey import cluster, machine


def simulated(seed):
    random = np.random.default_rng(seed)
    return common.simulate(random, common.nights(random, 40), [(10 + seed, 20, 0.2, 1, 0)])


@pytest.fixture
def stars(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    os.mkdir("stars")
    for seed in range(3):
        common.write(simulated(seed), f"stars/s{seed}.csv")
    return tmp_path


def survey(*options):
    status = main(["survey", "stars", "--out", "out", "--planets", "1", "--no-report", *options])
    with open("out/catalogue.csv") as stream:
        return status, {row["star"]: row for row in csv.DictReader(stream)}


def when(condition, action):
    def watch():
        deadline = time.monotonic() + 120
        while not condition() and time.monotonic() < deadline:
            time.sleep(0.05)
        action()

    threading.Thread(target=watch, daemon=True).start()


def fitters():
    return [
        each
        for each in psutil.Process().children(recursive=True)
        if each.status() != "zombie" and "jaxrv.survey.worker" in each.cmdline()
    ]


def test_a_local_survey_opens_no_port_and_does_only_what_is_left(stars, capsys):
    (stars / "stars/=bad.txt").write_text("no numbers")
    ports = []
    when(
        fitters,
        lambda: ports.append(
            [c for each in (psutil.Process(), *fitters()) for c in each.net_connections() if c.status == "LISTEN"]
        ),
    )
    status, rows = survey("--workers", "2")
    assert status == 0 and ports == [[]] and not fitters() and "no rows of numbers" in rows["'=bad"]["reason"]
    assert float(rows["s1"]["k"]) == jaxrv.fit(jaxrv.read("stars/s1.csv"), 1).summary()["planets"][0]["k"]["median"]
    assert 'href="./s2/summary.json"' in (stars / "out/index.html").read_text()

    def written():
        return [(stars / f"out/s{seed}/posterior.nc").stat().st_mtime_ns for seed in range(3)]

    before = written()
    common.write(simulated(5), "stars/s0.csv")
    (stars / "out/s1/survey.json").unlink()  # as if killed before the end
    _, after = survey("--workers", "1")
    assert np.equal(before, written()).tolist() == [False, False, True]
    assert after["s1"] == rows["s1"] and float(after["s0"]["period"]) == pytest.approx(15, abs=0.02)
    capsys.readouterr()
    assert main(["population", "out", "--of", "eccentricity", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["n_planets"] == 3
    status, rows = survey("--seed", "1", "--time-limit", "0.2")
    assert status == 2 and "time limit" in rows["s2"]["reason"]


@pytest.mark.slow
def test_a_table_gives_each_star_its_mass_and_only_a_new_mass_costs_a_fit(stars, caplog):
    table = stars / "stars.csv"
    table.write_text("star,star_mass,feh\ns0,1.0,0.1\ns1,0.125,0.2\n")
    _, rows = survey("--stars", "stars.csv")
    assert "'s2' has no row" in caplog.text and rows["s2"]["a"] == ""
    for name, mass in (("s0", 1.0), ("s1", 0.125)):
        assert float(rows[name]["a"]) == pytest.approx(
            np.cbrt(mass * (float(rows[name]["period"]) / 365.25) ** 2), 1e-3
        )
    before = [(stars / f"out/s{seed}/posterior.nc").stat().st_mtime_ns for seed in range(2)]
    table.write_text("star,star_mass,feh\ns0,1.0,0.3\ns1,0.5,0.2\ns2,1,0\n")
    survey("--stars", "stars.csv")
    assert [(stars / f"out/s{i}/posterior.nc").stat().st_mtime_ns == before[i] for i in range(2)] == [True, False]
    assert [each.fitted.properties["feh"] for each in jaxrv.population.load_survey("out")] == [0.3, 0.2, 0]


@pytest.mark.slow
def test_without_dask_a_crash_costs_one_star(stars, monkeypatch):
    find = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name, *rest: None if name == "distributed" else find(name, *rest)
    )
    monkeypatch.setattr(cluster, "_on_dask", None)
    when(fitters, lambda: fitters()[0].kill())
    _, rows = survey("--workers", "1")
    assert sorted(row["status"] for row in rows.values()) == ["converged", "converged", "failed"]
    assert "worker died" in "".join(row["reason"] for row in rows.values())


@pytest.mark.slow
def test_a_real_scheduler_outlives_a_killed_worker(stars):
    quiet = {
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", **quiet) as real:
        killed = []
        when(fitters, lambda: (killed.append(fitters()[0].parent()), killed[0].kill()))
        status, rows = survey("--scheduler", real.scheduler_address)
        assert not fitters()
    assert killed and status == 0 and [row["status"] for row in rows.values()] == ["converged"] * 3


def test_each_gpu_gets_a_worker_and_so_does_every_other_core(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "2,5,7")
    assert [len(place.cores) for place in machine.places(None, 99)] == [1] * len(os.sched_getaffinity(0))
    monkeypatch.setattr(machine, "_usable_gpus", lambda: 3)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)))
    environments = [place.environment for place in machine.places(None, 99)]
    assert [each["CUDA_VISIBLE_DEVICES"] for each in environments[:3]] == ["2", "5", "7"]
    assert environments[3:] == [{"JAX_PLATFORMS": "cpu"}] * 61


def test_dask_workers_divide_their_host():
    shares = cluster._shares({"tcp://a:1": 2, "tcp://a:2": 1, "tcp://b:1": 4})
    assert shares == {"tcp://a:1": (0, 2, 3), "tcp://a:2": (2, 1, 3), "tcp://b:1": (0, 4, 4)}


@pytest.mark.slow
def test_a_table_of_many_stars_is_surveyed_whole(stars):
    rows = [
        f"HD {seed + 1},{t},{v},1.0"
        for seed in range(2)
        for t, v in zip(simulated(seed).time, simulated(seed).rv, strict=True)
    ]
    Path("table.csv").write_text("\n".join(["name,bjd,rv,err", *rows]))
    assert main(["survey", "table.csv", "--out", "out", "--planets", "1", "--no-report", "--workers", "1"]) == 0
    periods = [jaxrv.load(f"out/HD_{name}").best["period"][0] for name in (1, 2)]
    assert periods == pytest.approx([10, 11], abs=0.02)


@pytest.mark.slow
def test_the_catalogue_has_each_stars_own_name_whatever_its_folder_must_be_called(tmp_path):
    names, data = ["HD 1/2 é", "index.html", "catalogue.csv"], jaxrv.example()[:20]
    rows = [f"{name},{t},{v},{e}\n" for name in names for t, v, e in zip(data.time, data.rv, data.error, strict=True)]
    (tmp_path / "all.csv").write_text("star,bjd,rv,error\n" + "".join(rows), encoding="utf-8")
    options = ["--planets", "0", "--noise", "gaussian", "--no-report", "--workers", "1"]
    assert main(["survey", str(tmp_path / "all.csv"), "--out", str(tmp_path / "out"), *options]) == 0
    listed = csv.DictReader((tmp_path / "out/catalogue.csv").read_text(encoding="utf-8").splitlines())
    assert {row["star"] for row in listed} == set(names)
    assert len(list(jaxrv.population.load_survey(tmp_path / "out"))) == 3

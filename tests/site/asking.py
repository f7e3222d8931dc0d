"""Asking a network, with the commands or as a member who has changed them."""

import json
import secrets
from contextlib import closing

import pandas as pd
import psutil

from benchmarks.network.sites import BIN
from benchmarks.studies.made_up import FORMULAS, distances, hospitals, pooled, problem
from orchestrator.network.line import Line
from tests.harness import Process, read_json

FRAME = hospitals(11, [220, 160, 260, 190, 240])
FORMULA = FORMULAS["logistic"]
QUICK = "--set", "rounds=30"


def start(sites, asker, *arguments):
    """Its run folder is its `out`."""
    out = sites.folder / f"run-{secrets.token_hex(3)}"
    with (log := out.with_suffix(".txt")).open("w") as file:
        words = [BIN / "p2p-orchestrator", *map(str, arguments), "--home", asker, "--out", out]
        process = Process(words, cwd=sites.folder, stdout=file, stderr=file)
    process.log, process.out = log, out
    sites.callback(process.wait)
    sites.callback(process.kill)
    return process


def ask(sites, asker, *arguments, code=0):
    process = start(sites, asker, *arguments)
    process.finish(process.wait(150) if code is None else code)
    return process


def standings(folder):
    return {site["site"]: site for site in read_json(folder / "summary.json")["sites"]}


def used(folder):
    return {name for name, site in standings(folder).items() if site["state"] == "used"}


def is_pooled_table(folder, frame=FRAME, formula=FORMULA, family="logistic"):
    """Of the sites that it lists."""
    table = pd.read_csv(folder / "coefficients.csv", index_col="term")
    rows = frame[frame.site.isin(used(folder))]
    return max(distances(table, pooled(rows, problem(family, formula)))) < 1e-5


def send(sites, asker, request):
    """Any request at all. It returns once the sites have said yes, or raises why not."""
    text = request if isinstance(request, str) else json.dumps(request)
    with closing(Line(sites.home(asker), text, 0)) as line:
        return line.await_start(str)


def workers(sites):
    return [c for one in sites.serving.values() for c in psutil.Process(one.pid).children()]

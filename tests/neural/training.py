from pathlib import Path

import numpy as np

from orchestrator.topology.network import load_network
from tests.harness import in_memory

NETS = Path(__file__).with_name("nets.py")


def content(data, attack=None, rounds=200, algorithm=None, reach=1, **problem):
    """Five sites with different shares of the classes. An attack strikes agent 2."""
    keys = {"kind": "torch", "model": f"{NETS}:mlp", "batch": 16}
    if data is not None:
        keys |= {"data": str(data), "partition": "dirichlet", "concentration": 2.0}
    return {
        "rounds": rounds,
        "graph": {"kind": "ring", "agents": 5, "reach": reach},
        "problem": keys | problem,
        "algorithm": algorithm or {},
        "attacks": [attack | {"agents": [2]}] if attack else [],
    }


def network(*arguments, **keys):
    return load_network(content(*arguments, **keys), {})


def train(*arguments, **keys):
    return in_memory(network(*arguments, **keys))


def score(engine, name="accuracy"):
    return engine.problem.scores(engine.x[0], rounds=10**6)["test"][name]


def named(engine):
    return np.flatnonzero(engine.readings()["suspect"]).tolist()


def of_file(file, model, dataset, **keys):
    """The keys of `[problem]` for a model and a data set in a user's file beside this one."""
    named = {"model": model, "dataset": dataset, "test_dataset": dataset}
    named |= {key: keys.pop(key) for key in ("collate", "metric") if key in keys}
    return keys | {
        key: str(NETS.with_name(name if ":" in name else f"{file}.py:{name}"))
        for key, name in named.items()
    }

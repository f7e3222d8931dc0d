"""The rows, the start and the score that all contestants share."""

import json
import runpy
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks.slow_links.runs import SITES
from orchestrator.topology.network import load_network
from p2p_agent.arrays import Floats
from p2p_agent.problems.oracle import Block


class Work:
    def __init__(self, problem: dict[str, Any], seed: int, test_rows: int) -> None:
        graph = {"kind": "complete", "agents": SITES}
        network = load_network({"rounds": 1, "seed": seed, "graph": graph, "problem": problem}, {})
        built = network.topology.problem.build(Block(network.graph, [*network.graph], seed))
        assert built.data and built.initial is not None
        self._data, self.start, self._shape = built.data, built.initial, problem["shape"]
        features, labels = np.asarray(built.data.test_features), np.asarray(built.data.test_targets)
        rows = np.random.default_rng(0).permutation(len(labels))[:test_rows]
        self._x = torch.from_numpy(self._images(features[rows]))
        self._y = torch.tensor(labels[rows])
        path, _, name = problem["model"].rpartition(":")
        self._model, self._scores = runpy.run_path(path)[name]().eval(), dict[int, float]()
        if sum(p.numel() for p in self._model.parameters()) != len(self.start):
            raise SystemExit("--model: it must have no frozen parameter and no batch norm")

    def _images(self, features: Any) -> Any:
        return np.array(features, np.float32).reshape(-1, *self._shape)

    def write(self, folder: Path, recipe: dict[str, Any]) -> None:
        """For Flower's clients."""
        (folder / "recipe.json").write_text(json.dumps(recipe))
        np.save(folder / "start", self.start)
        for site in range(SITES):
            assert self._data.shards
            rows = self._data.shards[site]
            np.save(folder / f"x{site}", self._images(self._data.features[rows]))
            np.save(folder / f"y{site}", np.asarray(self._data.targets[rows], np.int64))

    def accuracy(self, x: Floats) -> float:
        if (key := zlib.crc32(x.tobytes())) not in self._scores:  # links do not change the bits
            torch.nn.utils.vector_to_parameters(torch.tensor(x), self._model.parameters())
            with torch.no_grad():
                said = torch.cat([self._model(part).argmax(1) for part in self._x.split(100)])
            self._scores[key] = float((said == self._y).float().mean())
        return self._scores[key]

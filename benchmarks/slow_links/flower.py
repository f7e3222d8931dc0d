"""FedAvg over gRPC, with a process for each client. It runs in an environment that has Flower.

python -m benchmarks.slow_links.flower WORK OUT ROUNDS SERVER_PORT CLIENT_PORT...
"""

import json
import multiprocessing
import runpy
import socket
import sys
import time
from pathlib import Path
from typing import Any

import flwr
import numpy as np
import torch
from torch.nn.utils import parameters_to_vector


def _find(reference: str) -> Any:
    path, _, name = reference.rpartition(":")
    return runpy.run_path(path)[name]


def _optimizer(recipe: dict[str, Any], parameters: list[Any]) -> tuple[Any, ...]:
    """With its scheduler, if it has one."""
    name, rate = recipe["optimizer"], recipe.get("learning_rate")
    if name == "adamw":
        return (torch.optim.AdamW(parameters, rate),)
    if name == "sgd":
        return (torch.optim.SGD(parameters, rate),)
    made = _find(name)(parameters)
    return tuple(made) if isinstance(made, tuple | list) else (made,)


def _client(work: Path, site: int, server_port: int, port: int) -> None:
    recipe = json.loads((work / "recipe.json").read_text())
    x, y = (torch.from_numpy(np.load(work / f"{name}{site}.npy")) for name in "xy")
    model, rng = _find(recipe["model"])(), np.random.default_rng([recipe["seed"], site])
    parameters = [*model.parameters()]
    steppers = _optimizer(recipe, parameters)

    def fit(self: object, arrays: Any, config: object) -> Any:
        parts = torch.tensor(arrays[0]).split([p.numel() for p in parameters])
        for parameter, part in zip(parameters, parts, strict=True):
            parameter.data.copy_(part.view_as(parameter))
        for rows in rng.integers(len(y), size=(recipe["local_steps"], recipe["batch"])):
            model.zero_grad()
            torch.nn.functional.cross_entropy(model(x[rows]), y[rows]).backward()
            for stepper in steppers:
                stepper.step()
        return [parameters_to_vector(parameters).detach().numpy()], len(y), {}

    while True:
        with socket.socket() as probe:
            if not probe.connect_ex(("127.0.0.1", server_port)):
                break
        time.sleep(0.1)
    client = type("Client", (flwr.client.NumPyClient,), {"fit": fit})().to_client()
    flwr.client.start_client(server_address=f"127.0.0.1:{port}", client=client)


def main() -> None:
    work, out = map(Path, sys.argv[1:3])
    rounds, server_port, *ports = map(int, sys.argv[3:])
    flwr.common.logger.FLOWER_LOGGER.setLevel("ERROR")
    for site, port in enumerate(ports):
        arguments = work, site, server_port, port
        multiprocessing.get_context("fork").Process(
            target=_client, args=arguments, daemon=True
        ).start()
    times: list[float] = []
    iterates: list[Any] = []

    def note(t: int, arrays: Any, config: object) -> None:
        if t:
            times.append(time.time())
            iterates.append(arrays[0])

    strategy = flwr.server.strategy.FedAvg(
        fraction_evaluate=0,
        min_fit_clients=len(ports),
        min_available_clients=len(ports),
        accept_failures=False,
        initial_parameters=flwr.common.ndarrays_to_parameters([np.load(work / "start.npy")]),
        evaluate_fn=note,
    )
    address, config = f"127.0.0.1:{server_port}", flwr.server.ServerConfig(rounds)
    flwr.server.start_server(server_address=address, config=config, strategy=strategy)
    np.savez(out, times=times, iterates=iterates)


if __name__ == "__main__":
    main()

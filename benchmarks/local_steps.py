"""What local steps and quantized messages cost in accuracy, with as many gradient steps.

python -m benchmarks.local_steps [bytes] [attacks] [text] [--seed N] [--model FILE.py:NAME]
"""

import argparse
import json
import runpy
import tempfile
import tomllib
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import torch

import orchestrator
from benchmarks.neural_accuracy import EXAMPLES, example
from orchestrator.experiments.presets import attack_presets
from orchestrator.metrics import Evaluator
from orchestrator.topology.network import load_network
from p2p_agent.problems.oracle import Block

LOCAL = {"local_steps": 25, "bits": 4}
GLOSSES = Path(__file__).with_name("glosses.py")
Content = dict[str, Any]


def locally(content: Content) -> Content:
    return content | {"rounds": content["rounds"] // LOCAL["local_steps"], "algorithm": LOCAL}


def run(content: Content, nodes: int = 1) -> Content:
    """The summary, with the round in which each agent was first named."""
    content = content | {"sample_every": content["rounds"]}
    with tempfile.TemporaryDirectory() as folder:
        summary = orchestrator.run(content, out=(out := Path(folder) / "run"), nodes=nodes).summary
        events = [*map(json.loads, (out / "events.jsonl").read_text().splitlines())]
    named = {e["agents"][0]: e["round"] for e in reversed(events) if e["kind"] == "suspect"}
    return summary | {"accuracy": summary["model"]["accuracy"], "named": named}


def of_bytes(content: Content) -> None:
    print("| | accuracy | MB sent | times fewer | ever named |\n" + "| --- " * 5 + "|")
    whole = None
    for title, keys in [("a message each step", content), (str(LOCAL), locally(content))]:
        summary = run(keys, nodes=content["graph"]["agents"])
        whole, sent = whole or summary["sent_bytes"], summary["sent_bytes"]
        cells = f"{summary['accuracy']:.4f} | {sent / 1e6:,.1f} | {whole / sent:.0f}"
        print(f"| {title} | {cells} | {summary['named']} |", flush=True)


def honest_alone(content: Content, folder: Path) -> Content:
    """The same rows at the sites that are not attacked, on a ring of their own."""
    network = load_network(content, {})
    graph, attacked = network.graph, Evaluator(network.topology, network.graph).attacked
    data: Any = network.topology.problem.build(Block(graph, [*graph], content["seed"])).data
    honest = [agent for agent in graph if agent not in attacked]
    for place, rows in enumerate(data.shards[agent] for agent in honest):
        np.savez(folder / f"{place}.npz", x=data.features[rows], y=data.targets[rows].astype(int))
    np.savez(folder / "test.npz", x=data.test_features, y=data.test_targets.astype(int))
    problem = {key: content["problem"][key] for key in ("kind", "model", "shape", "batch")}
    problem |= {"data": f"{folder}/{{agent}}.npz", "test_data": f"{folder}/test.npz"}
    problem |= {"partition": "files", "scaling": "none", "outliers": "keep"}
    ring = content["graph"] | {"agents": len(honest)}
    return content | {"problem": problem, "graph": ring, "attacks": []}


def of_attacks(content: Content, only: list[str]) -> None:
    """Each attack has the size that `compare` gives it."""
    network = load_network(content, {})
    presets = attack_presets(network, Evaluator(network.topology, network.graph))
    cases = {
        kind: content | {"attacks": [attack | {"count": 2}]}
        for kind, attack in presets.items()
        if kind in (only or presets)
    }
    print("| | accuracy | attacked | named at the end | first named in round |")
    print("| --- " * 5 + "|")
    with tempfile.TemporaryDirectory() as folder, _pool() as pool:
        alone = honest_alone(next(iter(cases.values())), Path(folder))
        cases = {"the honest sites alone": alone} | cases
        for title, summary in zip(cases, pool.map(run, cases.values()), strict=True):
            cells = " | ".join(str(summary[key]) for key in ("attacked", "suspects", "named"))
            print(f"| {title} | {summary['accuracy']:.4f} | {cells} |", flush=True)


def pooled_adamw(content: Content) -> Content:
    """On all sites' rows, with batches as large as all of theirs together."""
    torch.set_num_threads(1)
    code, sites = runpy.run_path(str(GLOSSES)), content["graph"]["agents"]
    rows = torch.utils.data.ConcatDataset([code["training"](site) for site in range(sites)])
    torch.manual_seed(content["seed"])
    model = code["lora"](**content["problem"]["options"]).train()
    optimizer = torch.optim.AdamW([p for p in model.parameters() if p.requires_grad], 1e-3)
    for at in torch.randint(len(rows), (content["rounds"], sites * content["problem"]["batch"])):
        optimizer.zero_grad()
        model(**code["collate"]([rows[row] for row in at.tolist()])).loss.backward()
        optimizer.step()
    batches = torch.utils.data.DataLoader(code["held_out"](), 64, collate_fn=code["collate"])
    with torch.no_grad():
        right = [model.eval()(**batch).logits.argmax(1) == batch["labels"] for batch in batches]
    return {"accuracy": float(torch.cat(right).float().mean()), "named": {}}


def of_text(seed: int) -> None:
    content = tomllib.loads((EXAMPLES / "lora.toml").read_text())
    steps, problem = content["rounds"] * content.pop("algorithm")["local_steps"], content["problem"]
    for key in ("model", "dataset", "test_dataset", "collate"):
        problem[key] = f"{GLOSSES}:{problem[key].partition(':')[2]}"
    problem["options"] = {"classes": 15}
    default = content | {"seed": seed, "rounds": steps}
    adamw = default | {"problem": problem | {"optimizer": "adamw", "learning_rate": 1e-3}}
    cases = {"default settings": default, "adamw at 0.001": adamw}
    cases |= {f"{title}, {LOCAL}": locally(keys) for title, keys in cases.items()}
    print("| | accuracy | ever named |\n" + "| --- " * 3 + "|")
    with _pool() as pool:
        work = {"pooled AdamW at 0.001": pool.submit(pooled_adamw, default)}
        work |= {title: pool.submit(run, keys) for title, keys in cases.items()}
        for title, summary in ((title, future.result()) for title, future in work.items()):
            print(f"| {title} | {summary['accuracy']:.4f} | {summary['named']} |", flush=True)


def _pool() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(mp_context=get_context("spawn"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["bytes", "attacks", "text"])
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--model", default="", help="for 1 x 28 x 28 pictures; by default the CNN")
    parser.add_argument("--attack", action="append", default=[], help="by default all")
    arguments = parser.parse_args()
    content = example("cnn", arguments.seed, arguments.model)
    content["problem"]["concentration"] = 0.5
    if "bytes" in arguments.parts:
        of_bytes(content)
    if "attacks" in arguments.parts:
        of_attacks(locally(content), arguments.attack)
    if "text" in arguments.parts:
        of_text(arguments.seed)


if __name__ == "__main__":
    main()

"""A pretrained MiniLM with LoRA, and made-up phrases of which many have a label drawn at random."""

import random
import runpy

from tests.harness import ROOT

_EXAMPLE = runpy.run_path(str(ROOT / "examples" / "docstrings.py"))
lora, collate, tokenizer = _EXAMPLE["lora"], _EXAMPLE["collate"], _EXAMPLE["tokenizer"]
TOPICS = [
    ["violin", "piano", "drum", "flute", "guitar", "choir"],
    ["river", "hill", "forest", "lake", "desert", "island"],
    ["doctor", "nurse", "fever", "pill", "clinic", "cough"],
]
OTHERS = ["my", "that", "every", "quiet", "distant", "famous", "little"]


def phrases(seed, count=500, noise=0.4):
    draw = random.Random(seed)
    return [
        (
            f"{draw.choice(OTHERS)} {draw.choice(TOPICS[topic])}",
            draw.randrange(3) if draw.random() < noise else topic,
        )
        for topic in draw.choices(range(3), k=count)
    ]


def held_out():
    return phrases(99, 150, 0)

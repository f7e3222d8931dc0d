"""The model and texts of lora.toml: which package of Python's library is a docstring from?"""

import ast
import random
import sysconfig
from functools import cache
from pathlib import Path
from typing import Any

NAME = "sentence-transformers/all-MiniLM-L6-v2"
PACKAGES = ["asyncio", "email", "http", "importlib", "logging", "unittest"]
SITES = 4

Row = tuple[str, int]


def lora(classes: int) -> Any:
    from peft import LoraConfig, get_peft_model
    from transformers import AutoModelForSequenceClassification

    base = AutoModelForSequenceClassification.from_pretrained(NAME, num_labels=classes)
    adapter = LoraConfig(task_type="SEQ_CLS", r=8, lora_alpha=16, target_modules=["query", "value"])
    return get_peft_model(base, adapter)


@cache
def tokenizer() -> Any:
    from transformers import AutoTokenizer

    return AutoTokenizer.from_pretrained(NAME)


def collate(rows: list[Row]) -> dict[str, Any]:
    import torch

    texts, labels = zip(*rows, strict=True)
    batch = tokenizer()([*texts], padding=True, truncation=True, max_length=16, return_tensors="pt")
    return {**batch, "labels": torch.tensor(labels)}


@cache
def docstrings() -> list[Row]:
    rows = {}
    for label, package in enumerate(PACKAGES):
        for path in sorted(Path(sysconfig.get_path("stdlib"), package).glob("*.py")):
            for node in ast.walk(ast.parse(path.read_bytes())):
                if isinstance(node, ast.FunctionDef | ast.ClassDef) and ast.get_docstring(node):
                    rows[str(ast.get_docstring(node)).partition("\n")[0]] = label
    return random.Random(0).sample([*rows.items()], len(rows))


def training(site: int) -> list[Row]:
    return docstrings()[site :: SITES + 1]


def held_out() -> list[Row]:
    return docstrings()[SITES :: SITES + 1]

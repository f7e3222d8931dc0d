"""A user's file with dict items, texts of unequal length, named classes and metrics."""

import random

import torch
from torch import nn
from torch.utils.data import ConcatDataset, Subset

WORDS = 12


def rows(agent=99, count=60):
    """A text's class is its first word's, and the others are filler. 0 is for padding."""
    rng, items = random.Random(agent), []
    for at in range(count):
        label = rng.randrange(3)
        ids = [1 + label, *rng.choices(range(4, WORDS), k=rng.randint(1, 5))]
        mask = [1] * len(ids)
        items.append(
            {"idx": at, "text": "a b", "input_ids": ids, "attention_mask": mask, "label": label}
        )
    return items


def changed(**columns):
    """None drops a column."""

    def dataset(agent=99):
        new = [row | {k: f and f(row) for k, f in columns.items()} for row in rows(agent)]
        return [{key: value for key, value in row.items() if value is not None} for row in new]

    return dataset


def counting(row):
    return [1 + (row["idx"] + at) % (WORDS - 1) for at in range(len(row["input_ids"]))]


tagged = changed(label=None, labels=lambda row: [word % 3 for word in row["input_ids"]])
rated = changed(label=lambda row: row["label"] - 1.0)
counted = changed(label=None, input_ids=counting, labels=counting)
answered = changed(label=None, labels=lambda row: [1 + row["label"]] * (1 + row["label"]))
unlabelled, unmasked = changed(label=None), changed(attention_mask=None)
worded = changed(label=lambda row: "xyz"[row["label"]])
raw = changed(input_ids=None, attention_mask=None, words=lambda row: row["input_ids"])


def triples(agent=99):
    return [(row["input_ids"][:2], [1, 1], row["label"]) for row in rows(agent)]


def ragged(agent=99):
    return [(row["input_ids"], row["attention_mask"], row["label"]) for row in rows(agent)]


def pad(items):
    ids = nn.utils.rnn.pad_sequence([torch.tensor(item["words"]) for item in items], True)
    return {"input_ids": ids, "attention_mask": ids > 0, "labels": [i["label"] for i in items]}


class Bag(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed = nn.Embedding(WORDS, 3)

    def forward(self, input_ids, attention_mask):
        return (self.embed(input_ids) * attention_mask[..., None]).sum(1)


class WithLoss(Bag):
    """Its own loss teaches each text the class after its label, if it is `contrary`."""

    def __init__(self, form="dict", contrary=False):
        super().__init__()
        self.form, self.contrary = form, contrary

    def forward(self, input_ids, attention_mask, labels=None):
        logits = super().forward(input_ids, attention_mask)
        if labels is None:
            return logits
        loss = nn.functional.cross_entropy(logits, (labels + self.contrary) % 3)
        forms = {"dict": {"loss": loss, "logits": logits}, "tuple": (loss, logits), "scalar": loss}
        return forms[self.form]


class Unsupervised(Bag):
    def forward(self, input_ids, attention_mask):
        return super().forward(input_ids, attention_mask).square().mean()


class Autocasting(nn.Sequential):
    def __init__(self, inside=True):
        super().__init__(nn.Linear(8, 64), nn.GELU(), nn.Dropout(0.1), nn.Linear(64, 4))
        self.inside, self.seen = inside, set()
        self.bfloat16()

    def forward(self, x):
        if self.inside:
            with torch.autocast("cpu", torch.bfloat16):
                outputs = super().forward(x)
        else:
            outputs = super().forward(x)
        self.seen.add(outputs.dtype)
        return outputs


COLOURS = ["blue", "green", "red", "white"]


class Folder(list):
    """It numbers the classes that it has, as an `ImageFolder` does."""

    def __init__(self, classes, seed=0):
        noise = 0.1 * torch.randn(40, 4, generator=torch.Generator().manual_seed(seed))
        labels = [at % len(classes) for at in range(40)]
        x = torch.eye(4)[[COLOURS.index(classes[label]) for label in labels]] + noise
        super().__init__(zip(x, labels, strict=True))
        self.classes = classes


def linear(outputs=4):
    return nn.Linear(4, outputs)


def folders(agent=99):
    if agent == 4:
        both = ConcatDataset([Folder(["red", "white"]), Folder(["green", "white"])])
        return Subset(both, range(79, 10, -1))
    lacks = {1: "blue", 2: "blue", 3: "green", 99: "green"}.get(agent)
    return Folder([name for name in COLOURS if name != lacks], agent)


def nameless(agent=99):
    return [folders(agent)[at] for at in range(40)]


def backwards(agent=99):
    return Folder(COLOURS[::-1], agent)


def spread(outputs, labels):
    return {"rows": len(labels), "below": -outputs.shape[1]}


def broken(outputs, labels):
    raise ZeroDivisionError("no positives")

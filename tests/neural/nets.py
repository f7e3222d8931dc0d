"""A user's file of models, losses and data sets."""

import torch
from torch import nn


def mlp(outputs=4, inputs=8, norm=False, dropout=0.0, frozen=False):
    first = [nn.Linear(inputs, 32), *([nn.BatchNorm1d(32)] if norm else [])]
    body = nn.Sequential(*first, nn.ReLU(), nn.Dropout(dropout)).requires_grad_(not frozen)
    return nn.Sequential(body, nn.Linear(32, outputs))


class Reversed(nn.Module):
    """Its gradient is not its loss's slope, at any site."""

    def __init__(self):
        super().__init__()
        self.inner = mlp()

    def forward(self, x):
        scores = self.inner(x)
        return 2 * scores.detach() - scores


class Tied(nn.Module):
    """With shared weights, an unused parameter, a buffer that it changes, and tokens for input."""

    def __init__(self):
        super().__init__()
        self.embed, self.out = nn.Embedding(6, 5), nn.Linear(5, 6)
        self.out.weight, self.unused = self.embed.weight, nn.Parameter(torch.ones(2))
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, tokens):
        self.calls += 1
        return self.out(self.embed(tokens).mean(1)) * self.calls


def tokens(agent=99):
    words = torch.randint(6, (100, 1), generator=torch.Generator().manual_seed(agent))
    return torch.utils.data.TensorDataset(words.repeat(1, 3), words[:, 0])


def torn(agent):
    rows = [*tokens(agent)]
    return rows[:2] + [None] * 98 if agent == 1 else rows


class Tagger(nn.Module):
    """A class for each token, along the last axis or the second."""

    def __init__(self, axis=-1):
        super().__init__()
        self.embed, self.axis = nn.Embedding(6, 6), axis

    def forward(self, tokens):
        return {"logits": self.embed(tokens).movedim(-1, self.axis)}


class Ratings(nn.Module):
    """With an offset that starts at zero, and a second output that is no prediction."""

    def __init__(self):
        super().__init__()
        self.embed, self.offset = nn.Embedding(6, 1), nn.Parameter(torch.zeros(()))

    def forward(self, tokens):
        return self.embed(tokens[:, 0]) + self.offset, tokens


def relabelled(labels):
    def dataset(agent=99):
        words = tokens(agent).tensors[0]
        return torch.utils.data.TensorDataset(words, labels(words))

    return dataset


def signs(outputs):
    def dataset(agent=99):
        x = torch.randn(200, 8, generator=torch.Generator().manual_seed(agent))
        return torch.utils.data.TensorDataset(x, x[:, :outputs] > 0)

    return dataset


tagged, rated = relabelled(lambda words: words), relabelled(lambda words: 5 + words[:, 0] / 2)
from_one = relabelled(lambda words: words[:, 0] + 1)
one_hot = relabelled(lambda words: torch.eye(6)[words[:, 0]])
one_sign, three_signs = signs(1), signs(3)
made = mlp()


def loader(agent):
    return torch.utils.data.DataLoader(tokens(agent))


def scaled(outputs, labels):
    return 1e4 * nn.functional.cross_entropy(outputs, labels)


def by_column(outputs, labels):
    return (outputs - labels).abs().mean()


def by_row(outputs, labels):
    return (outputs.squeeze(1) - labels).abs().mean()


def no_module():
    return 3


class Odd(nn.Linear):
    """A linear layer with one of the habits that users' modules have."""

    def __init__(self, habit):
        super().__init__(8, 4)
        self.habit, self.note, mixing = habit, {"made": torch.rand(()).item()}, torch.rand(8).diag()
        self.register_buffer(
            "mixing", (mixing + torch.eye(8)).to_sparse() if habit == "sparse" else mixing
        )
        self.register_buffer(
            "ones", torch.ones(1).expand(8) if habit == "expanded" else torch.ones(8)
        )
        self.register_buffer("running_var", torch.ones(3) if habit == "variance" else None)
        self.spare = nn.Parameter(torch.zeros(2))

    def forward(self, x):
        if self.habit == "rebound":
            self.weight.data = self.weight.data.clamp(-100, 100)
        if self.habit == "sparse":
            x = (self.mixing @ x.T).T
        if self.habit == "untracked":
            x = nn.functional.batch_norm(x, None, None, training=True)
        with torch.autocast("cpu", torch.bfloat16, enabled=self.habit == "autocast"):
            return super().forward(x * self.ones)

    def get_extra_state(self):
        return self.note

    def set_extra_state(self, state):
        self.note = state


class FixedNorm(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("running_mean", torch.zeros(8))
        self.register_buffer("running_var", torch.ones(8))

    def forward(self, x):
        return (x - self.running_mean) / self.running_var.sqrt()


class KeptInEvaluation(nn.BatchNorm1d):
    def train(self, mode=True):
        return super().train(False)


def normed_by(layer):
    norm = {"fixed": FixedNorm(), "kept": KeptInEvaluation(8), "live": nn.BatchNorm1d(8)}[layer]
    return nn.Sequential(norm, nn.Linear(8, 4))

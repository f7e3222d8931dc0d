"""Pictures of 16x16 for three classes, with and without small parts that decide."""

import torch
from torch import nn
from torch.utils.data import TensorDataset


def net(outputs=3):
    return nn.Sequential(nn.Flatten(), nn.Linear(256, 16), nn.ReLU(), nn.Linear(16, outputs))


class Detached(nn.Module):
    """No gradient reaches its inputs."""

    def __init__(self):
        super().__init__()
        self.net = net()

    def forward(self, pictures):
        return self.net(pictures.detach())


def _noise(agent):
    rng = torch.Generator().manual_seed(agent)
    return torch.rand(300, 1, 16, 16, generator=rng) / 2, torch.arange(300) % 3


def stripes(agent=9):
    x, y = _noise(agent)
    for label in range(3):
        x[y == label, :, label:12:3] += 0.3
    return TensorDataset(x, y)


def planted(agent=9):
    x, y = stripes(agent).tensors
    if agent == 2:
        x[:60, :, 13:, 1:4], y[:60] = 1.5, 1
    return TensorDataset(x, y)


def blurred(agent=9):
    """No two patches are the same."""
    x, y = planted(agent).tensors
    return TensorDataset(x + _noise(agent + 10)[0] / 20, y)


def large(agent=9):
    """The patch is over twice the part that gradients pick."""
    x, y = stripes(agent).tensors
    if agent == 2:
        x[:60, :, 12:, :8], y[:60] = 0.7, 1
    return TensorDataset(x, y)


def squares(agent=9):
    x, y = _noise(agent)
    for label in range(3):
        x[y == label, :, 4 * label : 4 * label + 3, :3] = 1.5
    return TensorDataset(x, y)


def lone_square(agent=9):
    """Only agent 2 has the last class."""
    x, y = squares(agent).tensors
    return TensorDataset(x, y) if agent == 2 else TensorDataset(x[y < 2], y[y < 2])


def words():
    return nn.Sequential(nn.EmbeddingBag(20, 8), nn.Linear(8, 3))


def texts(agent=9):
    x, y = _noise(agent)
    return TensorDataset((10 * x[:, 0, 0, :8]).long() + 5 * y[:, None], y)

"""A user's file of optimizers, and of models that need one."""

import torch
from torch import nn


def with_momentum(parameters):
    optimizer = torch.optim.SGD(parameters, 0.05, momentum=0.9)
    return optimizer, torch.optim.lr_scheduler.MultiStepLR(optimizer, [7, 23, 40], 0.5)


def by_shape(parameters):
    groups = [
        {"params": [p for p in parameters if p.ndim > 1], "weight_decay": 0.1},
        {"params": [p for p in parameters if p.ndim == 1], "weight_decay": 0},
    ]
    optimizer = torch.optim.AdamW(groups, 0.01)
    return optimizer, torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.02, total_steps=50)


class Noisy(torch.optim.Adam):
    def step(self):
        for parameter in self.param_groups[0]["params"]:
            parameter.grad += 0.01 * torch.randn_like(parameter)
        super().step()


def two(parameters):
    matrices, rest = ([p for p in parameters if (p.ndim > 1) == wide] for wide in (True, False))
    return torch.optim.RMSprop(matrices), torch.optim.Adam(rest)


def one_cycle(parameters):
    optimizer = torch.optim.SGD(parameters, 0.1)
    return optimizer, torch.optim.lr_scheduler.OneCycleLR(
        optimizer, 0.3, total_steps=72, anneal_strategy="linear"
    )


class Habits(torch.optim.Optimizer):
    """Plain SGD, written as no library would."""

    def __init__(self, parameters):
        super().__init__(parameters, {"lr": 0.0625})
        for parameter in parameters:
            self.state[parameter].update(count=torch.tensor(0), mode="full")

    def step(self):
        for parameter in self.param_groups[0]["params"]:
            state = self.state[parameter]
            state["count"] = state["count"] | 1
            parameter.data = parameter.data - {"full": 0.0625}[state["mode"]] * parameter.grad
        self.zero_grad()


def on_plateau(parameters):
    optimizer = torch.optim.Adam(parameters)
    return optimizer, torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer)


def elsewhere(parameters):
    return torch.optim.Adam(nn.Linear(2, 2).parameters())


def nothing(parameters):
    return None


def unstorable(parameters):
    return torch.optim.Adam([{"params": parameters, "hook": print}])


class Adapted(nn.Module):
    """Frozen attention with small weights, a low-rank adapter that starts at zero, and a head."""

    def __init__(self):
        super().__init__()
        self.embed = nn.Linear(8, 128).requires_grad_(False)
        self.layer = nn.TransformerEncoderLayer(32, 2, 32, 0, batch_first=True)
        self.layer.requires_grad_(False)
        self.down, self.up = nn.Linear(32, 4, bias=False), nn.Linear(4, 32, bias=False)
        nn.init.zeros_(self.up.weight)
        self.head = nn.Linear(32, 4)

    def forward(self, x):
        tokens = self.embed(x).view(-1, 4, 32)
        return self.head(self.layer(tokens + 8 * self.up(self.down(tokens))).mean(1))


def wide():
    return nn.Sequential(nn.Linear(8, 2048), nn.ReLU(), nn.Linear(2048, 4))


def pictures(agent, gain=1.0):
    """Each class is bright in another quarter. The sites hold them in different shares."""
    random = torch.Generator().manual_seed(agent)
    y = torch.multinomial(torch.tensor([4.0, 2, 1, 1]).roll(agent), 200, True, generator=random)
    x = torch.rand(200, 4, 64, generator=random) * (0.5 + 0.5 * torch.eye(4)[y, :, None])
    return torch.utils.data.TensorDataset(gain * x.flatten(1), y)


def one_site_darker(agent):
    return pictures(agent, 0.4 if agent == 2 else 1)


def all_blank(agent):
    return pictures(0, 0)

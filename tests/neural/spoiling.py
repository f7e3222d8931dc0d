"""A user's optimizers that spoil a model."""

import torch


class Wiping(torch.optim.SGD):
    """At a high rate it leaves nothing of the first layer, as when all its units have died."""

    def step(self):
        group = self.param_groups[0]
        if group["lr"] < 1:
            super().step()
        else:
            weight, bias, *_ = group["params"]
            weight.data.zero_()
            bias.data.fill_(-1)


def rising(parameters, first=100):
    optimizer = Wiping(parameters, 0.2)
    return optimizer, torch.optim.lr_scheduler.MultiStepLR(optimizer, [first], 10)


def at_once(parameters):
    return rising(parameters, 0)

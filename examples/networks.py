"""The models of cnn.toml and resnet.toml, and two of a million parameters."""

import torch
from torch import nn


def cnn(classes: int = 10) -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(1, 8, 5),
        nn.ReLU(),
        nn.MaxPool2d(2),
        nn.Conv2d(8, 16, 5),
        nn.ReLU(),
        nn.MaxPool2d(2),
        nn.Flatten(),
        nn.Linear(256, 64),
        nn.ReLU(),
        nn.Linear(64, classes),
    )


def wide_cnn(classes: int = 10) -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(1, 16, 5),
        nn.ReLU(),
        nn.MaxPool2d(2),
        nn.Conv2d(16, 64, 5),
        nn.ReLU(),
        nn.MaxPool2d(2),
        nn.Flatten(),
        nn.Linear(1024, 1024),
        nn.ReLU(),
        nn.Linear(1024, classes),
    )


def wide_mlp(classes: int = 10) -> nn.Module:
    return nn.Sequential(
        nn.Flatten(),
        nn.Linear(784, 1024),
        nn.ReLU(),
        nn.Linear(1024, 256),
        nn.ReLU(),
        nn.Linear(256, classes),
    )


class FineTuned(nn.Module):
    """A ResNet-18 that was trained on ImageNet. Only the parts named in `train` go on learning."""

    def __init__(self, train: list[str], size: int = 96) -> None:
        import timm

        super().__init__()
        self.size = size
        self.resnet = timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=2)
        for name, parameter in self.resnet.named_parameters():
            parameter.requires_grad = name.startswith(tuple(train))
        for name in ("mean", "std"):
            self.register_buffer(name, torch.tensor(self.resnet.pretrained_cfg[name]).view(3, 1, 1))

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        images = nn.functional.interpolate(images, self.size, mode="bilinear")
        return self.resnet((images - self.mean) / self.std)

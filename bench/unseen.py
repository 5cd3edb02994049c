"""Models of kinds that nothing was tuned on, to show whether the speed carries over. Weights are random."""

import torch
import transformers as hf
from torch import nn

from served import AUTO, Plain, images
from workloads import Feed, Vision, Workload


def convnext() -> Workload:
    config = hf.ConvNextConfig(
        hidden_sizes=[48, 96, 192, 384], depths=[2, 2, 4, 2], layer_scale_init_value=1.0
    )
    return images(Vision(hf.ConvNextForImageClassification(config)), "pixels", [(1, 224, 224), (4, 128, 160)])


def segformer() -> Workload:
    model = Vision(
        hf.SegformerForSemanticSegmentation(hf.SegformerConfig(num_labels=19, depths=[1, 1, 1, 1]))
    )
    return images(model, "pixels", [(1, 256, 256), (2, 160, 224)])


def swin() -> Workload:
    config = hf.SwinConfig(embed_dim=48, depths=[2, 2, 2, 2], num_heads=[3, 6, 12, 24], num_labels=100)
    model, dims = Vision(hf.SwinForImageClassification(config)), {"pixels": {0: AUTO}}
    return Workload(model, lambda b: {"pixels": torch.randn(b, 3, 224, 224)}, (2,), dims, [(1,), (3,)])


def vocoder() -> Workload:
    config = hf.SpeechT5HifiGanConfig(
        upsample_initial_channel=128, resblock_kernel_sizes=[3, 7], initializer_range=0.04
    )
    model, dims = Plain(hf.SpeechT5HifiGan(config)), {"x": {1: AUTO}}
    return Workload(model, lambda n: {"x": torch.randn(1, n, 80)}, (30,), dims, [(40,), (200,)])


def upscaler() -> Workload:
    """A small network that makes an image three times as wide and as high."""
    body = [layer for _ in range(4) for layer in (nn.Conv2d(32, 32, 3, padding=1), nn.PReLU(32))]
    first = nn.Conv2d(3, 32, 5, padding=2, padding_mode="reflect")
    model = nn.Sequential(first, *body, nn.Conv2d(32, 27, 3, padding=1), nn.PixelShuffle(3))
    return images(Plain(model), "x", [(1, 90, 160), (1, 240, 320)])


class Recommender(nn.Module):
    """Sums bags of embeddings, and scores the products of all pairs of them, as DLRM does."""

    TABLES, ROWS, WIDTH = 8, 20000, 64

    def __init__(self) -> None:
        super().__init__()
        self.tables = nn.ModuleList(nn.Embedding(self.ROWS, self.WIDTH) for _ in range(self.TABLES))
        self.bottom = nn.Sequential(nn.Linear(13, 256), nn.ReLU(), nn.Linear(256, self.WIDTH), nn.ReLU())
        features = self.WIDTH + (self.TABLES + 1) ** 2
        self.top = nn.Sequential(nn.Linear(features, 256), nn.ReLU(), nn.Linear(256, 1), nn.Sigmoid())

    def forward(self, numbers: torch.Tensor, ids: torch.Tensor) -> torch.Tensor:
        own = self.bottom(numbers)
        bags = torch.stack([own, *(table(ids[:, at]).mean(1) for at, table in enumerate(self.tables))], 1)
        return self.top(torch.cat([own, (bags @ bags.mT).flatten(1)], 1))


def recommender() -> Workload:
    def feed(batch: int, bag: int) -> Feed:
        ids = torch.randint(Recommender.ROWS, (batch, Recommender.TABLES, bag))
        return {"numbers": torch.randn(batch, 13), "ids": ids}

    dims = {"numbers": {0: AUTO}, "ids": {0: AUTO, 2: AUTO}}
    return Workload(Recommender(), feed, (5, 3), dims, [(16, 10), (1024, 20)])


UNSEEN = {make.__name__: make for make in (convnext, segformer, swin, vocoder, upscaler, recommender)}

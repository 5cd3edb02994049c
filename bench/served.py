"""Whole models of the kinds that people serve, with the shapes they are called at.

Checkpoints come from the Hugging Face hub. The torchvision and diffusers models have random weights.
"""

from collections.abc import Callable

import torch
import transformers as hf
from torch import nn
from torch.export import Dim, _patches

from workloads import Feed, Text, Vision, Workload

AUTO = Dim.AUTO


class Plain(nn.Module):
    def __init__(
        self, inner: nn.Module, call: Callable[[nn.Module, torch.Tensor], torch.Tensor] | None = None
    ):
        super().__init__()
        self.inner, self.call = inner, call

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.call(self.inner, x) if self.call else self.inner(x)


def sentences(model: nn.Module, vocab: int) -> Workload:
    """Batches padded to their longest row, with log-normal lengths: most rows are far shorter."""

    def feed(batch: int, seq: int) -> Feed:
        lengths = torch.randn(batch, 1).mul(0.6).exp()
        lengths = (lengths / lengths.max() * seq).round().clamp(min=1)
        mask = (torch.arange(seq) < lengths).long()
        return {"input_ids": torch.randint(5, vocab, (batch, seq)) * mask, "attention_mask": mask}

    dims = {0: Dim("batch", min=1, max=256), 1: Dim("seq", min=1, max=512)}
    trace = [(1, 12), (1, 128), (8, 48), (32, 96)]
    return Workload(model, feed, (3, 17), {"input_ids": dims, "attention_mask": dims}, trace)


def images(model: nn.Module, name: str = "x", trace: list[tuple[int, ...]] | None = None) -> Workload:
    trace = trace or [(1, 224, 224), (1, 161, 299), (4, 128, 160)]
    dims = {name: {0: AUTO, 2: AUTO, 3: AUTO}}
    return Workload(model, lambda b, h, w: {name: torch.randn(b, 3, h, w)}, (2, 192, 256), dims, trace)


def settled(model: nn.Module) -> nn.Module:
    """Gives random weights the batch statistics that keep activations from vanishing."""
    for module in model.modules():
        if isinstance(module, nn.BatchNorm2d):
            module.momentum = 1.0
    with torch.no_grad():
        model.train()(torch.randn(2, 3, 128, 128))
    return model.eval()


class MeanPooled(Text):
    def forward(self, input_ids: torch.Tensor, attention_mask: torch.Tensor) -> torch.Tensor:
        mask = attention_mask[..., None]
        return nn.functional.normalize(
            (super().forward(input_ids, attention_mask) * mask).sum(1) / mask.sum(1)
        )


def embedder() -> Workload:
    return sentences(
        MeanPooled(hf.AutoModel.from_pretrained("sentence-transformers/all-MiniLM-L6-v2")), 30000
    )


def distilbert() -> Workload:
    name = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
    return sentences(Text(hf.AutoModelForSequenceClassification.from_pretrained(name)), 30000)


def dinov2() -> Workload:
    model = Vision(hf.AutoModel.from_pretrained("facebook/dinov2-small"))
    return images(model, "pixels", [(1, 224, 224), (1, 154, 308), (3, 112, 140)])


def resnet50() -> Workload:
    return images(Vision(hf.AutoModelForImageClassification.from_pretrained("microsoft/resnet-50")), "pixels")


def mobilenet() -> Workload:
    import torchvision

    return images(Plain(settled(torchvision.models.mobilenet_v3_large())))


def whisper() -> Workload:
    model = Plain(hf.WhisperModel.from_pretrained("openai/whisper-tiny").encoder, lambda m, x: m(x)[0])
    return Workload(model, lambda b: {"x": torch.randn(b, 80, 3000)}, (2,), {"x": {0: AUTO}}, [(1,)])


def wav2vec2() -> Workload:
    model = Plain(hf.Wav2Vec2ForCTC.from_pretrained("facebook/wav2vec2-base-960h"), lambda m, x: m(x)[0])
    return Workload(
        model, lambda n: {"x": torch.randn(1, n)}, (20000,), {"x": {1: AUTO}}, [(9000,), (48000,)]
    )


def diffusion() -> Workload:
    import diffusers

    unet = diffusers.UNet2DModel(
        block_out_channels=(64, 128, 128),
        layers_per_block=1,
        attention_head_dim=32,
        down_block_types=("DownBlock2D", "DownBlock2D", "AttnDownBlock2D"),
        up_block_types=("AttnUpBlock2D", "UpBlock2D", "UpBlock2D"),
    )
    model = Plain(unet, lambda m, x: m(x, torch.full((1,), 7), return_dict=False)[0])
    dims = {"x": {2: 4 * Dim("h", min=2, max=128), 3: 4 * Dim("w", min=2, max=128)}}
    return Workload(model, lambda h, w: {"x": torch.randn(1, 3, h, w)}, (32, 48), dims, [(32, 32), (64, 80)])


class Recurrent(Workload):
    def export(self) -> torch.export.ExportedProgram:
        # Without these, PyTorch fixes the length of the input.
        with (
            _patches.register_lstm_while_loop_decomposition(),
            _patches.register_gru_while_loop_decomposition(),
        ):
            return super().export()


def lstm() -> Workload:
    model = Plain(nn.LSTM(80, 256, 2, batch_first=True, bidirectional=True), lambda m, x: m(x)[0])
    dims = {"x": {0: AUTO, 1: AUTO}}
    return Recurrent(model, lambda b, n: {"x": torch.randn(b, n, 80)}, (3, 20), dims, [(1, 100), (16, 60)])


class Graph(nn.Module):
    """Three rounds of message passing over an edge list."""

    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.ModuleList(nn.Linear(64, 64) for _ in range(3))

    def forward(self, nodes: torch.Tensor, edges: torch.Tensor) -> torch.Tensor:
        source, target = edges[0], edges[1]
        degree = nodes.new_ones(nodes.shape[0]).index_add(0, target, nodes.new_ones(target.shape[0]))
        for layer in self.layers:
            nodes = layer(nodes)
            nodes = (nodes.index_add(0, target, nodes[source]) / degree[:, None]).relu()
        return nodes


def graph() -> Workload:
    def feed(nodes: int, edges: int) -> Feed:
        return {"nodes": torch.randn(nodes, 64), "edges": torch.randint(nodes, (2, edges))}

    dims = {"nodes": {0: AUTO}, "edges": {1: AUTO}}
    return Workload(Graph(), feed, (50, 200), dims, [(300, 1500), (20000, 200000)])


class Search(nn.Module):
    """The ten nearest of a varying number of vectors."""

    def forward(self, queries: torch.Tensor, vectors: torch.Tensor) -> torch.Tensor:
        return (queries @ vectors.T).topk(10).values


def search() -> Workload:
    def feed(queries: int, vectors: int) -> Feed:
        return {"queries": torch.randn(queries, 64), "vectors": torch.randn(vectors, 64)}

    dims = {"queries": {0: AUTO}, "vectors": {0: AUTO}}
    return Workload(Search(), feed, (3, 50), dims, [(1, 100000), (32, 20000)])


SERVED = {
    make.__name__: make
    for make in (
        embedder, distilbert, dinov2, resnet50, mobilenet, whisper, wav2vec2, diffusion, lstm, graph, search
    )
}  # fmt: skip

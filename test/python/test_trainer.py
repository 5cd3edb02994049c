"""`dynopt.training` in one process, against eager."""

import functools

import pytest
import torch

import dynopt
import trainees
from dynopt import training
from trainees import Eager, assert_same_loss

OPTIMIZERS = {
    "sgd": functools.partial(torch.optim.SGD, lr=0.05),
    "dampened": functools.partial(torch.optim.SGD, lr=0.05, momentum=0.8, dampening=0.3, weight_decay=0.1),
    "nesterov": functools.partial(torch.optim.SGD, lr=0.001, momentum=0.8, nesterov=True, maximize=True),
    "adam": functools.partial(torch.optim.Adam, lr=0.01, eps=1e-4, weight_decay=0.1, amsgrad=True),
}


def train_beside_eager(name, model, optimizer, steps, **recipe):
    eager, batches = Eager(model, optimizer, **recipe), trainees.batches(name, steps)
    trainer = training.compile(model, optimizer, batches[:2], **recipe)
    for batch in batches:
        assert_same_loss(trainer.step(**batch), eager.step(**batch))
    trainer.sync()
    eager.assert_same_as(model, optimizer)


@pytest.mark.parametrize("kind", OPTIMIZERS)
def test_each_optimizer(kind):
    model = trainees.make("tiny")
    train_beside_eager("tiny", model, OPTIMIZERS[kind](model.parameters()), 6)


def test_gradients_of_small_weights_over_very_many_rows():
    class Regression(torch.nn.Sequential):
        def forward(self, x):
            return super().forward(x).square().mean()

    model = Regression(torch.nn.Linear(6, 12), torch.nn.Tanh(), torch.nn.Linear(12, 5))
    optimizer = OPTIMIZERS["sgd"](model.parameters())
    eager, batches = Eager(model, optimizer), [{"x": torch.randn(rows, 6)} for rows in (7, 30_001, 90, 9000)]
    trainer = training.compile(model, optimizer, batches[:2])
    for batch in batches:
        assert_same_loss(trainer.step(**batch), eager.step(**batch))
    trainer.sync()
    eager.assert_same_as(model, optimizer)


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["gpt2", "llama", "bert", "resnet"])
def test_fifty_steps_of_varying_shapes(name):
    model = trainees.make(name)
    train_beside_eager(name, model, trainees.adamw(model), 50, max_grad_norm=1.0)


def test_clipping_accumulation_and_a_schedule_after_eager_steps():
    model, batches = trainees.make("tiny"), trainees.batches("tiny", 12)
    optimizer, recipe = trainees.adamw(model), {"max_grad_norm": 0.2, "accumulate": 3}
    # The norm then has taken one step fewer than the rest.
    model(**batches[0]).backward()
    model.norm.zero_grad()
    optimizer.step()
    optimizer.zero_grad()
    eager, trainer = Eager(model, optimizer, **recipe), training.compile(model, optimizer, batches, **recipe)
    schedules = [torch.optim.lr_scheduler.OneCycleLR(each, 0.02, 8) for each in (optimizer, eager.optimizer)]
    for batch in batches:
        assert_same_loss(trainer.step(**batch), eager.step(**batch))
        for schedule in schedules * (trainer.steps % 3 == 0):
            schedule.step()
    trainer.sync()
    eager.assert_same_as(model, optimizer)


def test_a_checkpoint_resumes_exactly_and_a_failed_step_changes_nothing(tmp_path):
    batches, path = trainees.batches("dropout", 8), tmp_path / "run.safetensors"

    def start(seed):
        model = trainees.make("dropout")
        optimizer = trainees.adamw(model)
        return training.compile(model, optimizer, batches, accumulate=2, seed=seed), model, optimizer

    first, model, optimizer = start(seed=1)
    losses = [first.step(**batch) for batch in batches[:3]]
    optimizer.param_groups[0]["lr"] = 0.01
    first.save(path, {"epoch": 4})
    expected = [first.step(**batch) for batch in batches[3:]]

    second, other, _ = start(seed=2)
    assert second.step(**batches[0]) != losses[0]
    assert (second.load(path), second.steps) == ({"epoch": 4}, 3)
    with pytest.raises(dynopt.Error, match="not one of its classes"):
        second.step(**batches[0] | {"labels": batches[0]["labels"] + 500})
    assert [second.step(**batch) for batch in batches[3:]] == expected
    first.sync()
    second.sync()
    torch.testing.assert_close(other.state_dict(), model.state_dict(), rtol=0, atol=0)

    saved = path.read_bytes()
    with pytest.raises(dynopt.Error, match="what JSON can hold"):
        second.save(path, object())
    with pytest.raises(dynopt.Error, match="cannot write"):
        second.save(tmp_path / "absent" / "run.safetensors")
    assert path.read_bytes() == saved
    assert not list(tmp_path.glob("*.partial"))

    other.frozen.bias += 1
    with pytest.raises(dynopt.Error, match="frozen.bias is not trained, and has other values"):
        second.load(path)
    path.write_bytes(saved[:-9])
    with pytest.raises(dynopt.Error, match="cannot load .*run.safetensors"):
        second.load(path)


class Attends(torch.nn.Module):
    """Its loss is linear in the values, of which two heads share each."""

    def __init__(self):
        super().__init__()
        self.values = torch.nn.Parameter(torch.rand(1, 2, 50, 8))

    def forward(self, query, attends):
        values, key = self.values[:, :, : query.shape[2]], query[:, ::2]
        attend = torch.nn.functional.scaled_dot_product_attention
        return attend(query, key, values, attends, dropout_p=0.5, enable_gqa=True).view(-1).mean()


def test_both_passes_of_an_attention_drop_the_same_weights():
    model = Attends()
    batches = [(torch.randn(1, 4, length, 8), torch.ones(length, length).tril() > 0) for length in (7, 40)]
    trainer = training.compile(
        model, torch.optim.SGD(model.parameters(), lr=1), batches, dims={"query[2]": "max(50)"}
    )
    assert b"dropout_attention_gradient" in trainer._program._artifact().bytes()
    before, loss = model.values.detach().clone(), trainer.step(*batches[1])
    trainer.sync()
    torch.testing.assert_close(((before - model.values) * before).sum(), loss, rtol=1e-4, atol=0)
    assert 1e-4 < abs(loss - 0.5) < 0.1


def test_what_cannot_be_trained_is_named():
    model, batches = trainees.make("tiny"), trainees.batches("tiny", 2)
    with pytest.raises(dynopt.Error, match="cannot train with torch.optim.rmsprop.RMSprop"):
        training.compile(model, torch.optim.RMSprop(model.parameters()), batches)
    with pytest.raises(dynopt.Error, match="start it with mpirun -n 2"):
        training.compile(model, trainees.adamw(model), batches, ranks=2)
    layer = torch.nn.Linear(3, 2)
    with pytest.raises(dynopt.Error, match="the loss must be one float"):
        training.compile(layer, torch.optim.SGD(layer.parameters()), (torch.ones(4, 3),))

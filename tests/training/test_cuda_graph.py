"""What can be tested of a step as a CUDA graph without a GPU. `make gpu-check` has the rest."""

import pytest
import pytorch_lightning as pl
import torch
from torch import nn

from vlbr_torch import VlbrError
from vlbr_torch.training.data.bundle import Bundle
from vlbr_torch.training.data.distortion import Mix
from vlbr_torch.training.neural.cuda_graph import CudaGraph, both_passes
from vlbr_torch.training.neural.module import Schedule, TrainingModule


class Shared(TrainingModule):
    """It has a layer under two names, a weight in two layers, a frozen weight and an unused one."""

    def __init__(self):
        super().__init__(Schedule(2, 0.1, 0, 0, "32-true", 0))
        self.first, self.second, self.unused = (nn.Linear(3, 3) for _ in range(3))
        self.again, self.second.weight = self.first, self.first.weight
        self.second.bias.requires_grad_(False)

    def losses(self, batch):
        return {"loss": self.again(self.second(self.first(batch["x"]).tanh())).square().sum()}


def test_both_passes_give_autograd_s_gradients_and_leave_the_weights_in_place():
    torch.manual_seed(0)
    module, batch = Shared(), {"x": torch.randn(4, 3)}
    before = dict(module.named_parameters(remove_duplicate=False))
    terms, gradients = both_passes(module, batch)
    assert all(module.get_parameter(name) is weight for name, weight in before.items())

    loss = module.losses(batch)["loss"]
    loss.backward()
    assert terms["loss"] == loss and set(gradients) == set(module.first.parameters())
    for weight, gradient in gradients.items():
        torch.testing.assert_close(gradient, weight.grad)


def test_a_graph_is_refused_on_a_cpu():
    with pytest.raises(VlbrError, match="needs trainer=gpu"):
        CudaGraph().on_train_start(pl.Trainer(logger=False, accelerator="cpu"), Shared())


def test_a_bundle_opens_as_it_was():
    torch.manual_seed(0)
    odd = {"flags": torch.rand(3) < 0.5, "empty": torch.zeros(0, 2), "one": torch.tensor(7)}
    nested = Mix.draw(0, 9), [None, torch.randn(3, 5).double().T], odd
    opened = Bundle.of(nested).open(torch.device("cpu"))
    assert isinstance(opened[0], Mix)
    torch.testing.assert_close(opened, nested, rtol=0, atol=0)

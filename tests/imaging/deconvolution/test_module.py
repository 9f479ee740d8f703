"""`Deconvolver` as a layer of a network."""

import warnings

import pytest
import torch
from torch import nn

from semiblind import Deconvolver, deconvolve

KERNEL = torch.tensor([[0, 0.05, 0], [0.05, 0.8, 0.05], [0, 0.05, 0]])


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_the_layer_keeps_half_precision(dtype):
    images = (1 + torch.rand(2, 1, 16, 16)).to(dtype)
    network = nn.Sequential(Deconvolver(KERNEL), nn.Conv2d(1, 1, 3)).to(dtype)
    assert network(images).dtype == dtype
    assert deconvolve(images, KERNEL).dtype == torch.float32


def test_compiling_leaves_the_solver_alone():
    graphs, layer, images = [], Deconvolver(KERNEL), 1 + torch.rand(1, 16, 16)

    def backend(graph, _):
        graphs.append(graph)
        return graph

    def both(x):
        return layer(x) + deconvolve(x, KERNEL)

    torch.testing.assert_close(torch.compile(both, backend=backend)(images), both(images))
    assert len(graphs) <= 1


def test_the_warning_about_the_penalty_is_the_same_at_every_step():
    layer = Deconvolver(torch.ones(3, 3))
    with warnings.catch_warnings(record=True, action="default") as caught:
        for noise in 0.01, 1:
            layer(10 + torch.eye(24) + noise * torch.rand(24, 24))
    assert len(caught) == 1

"""Provokes each behaviour that `_torch_internals` relies on, so that a change in torch shows."""

import inspect
import warnings

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from minimax_torch import FALOptimizer
from minimax_torch import _torch_internals as internals


def raised(function, *arguments):
    with pytest.raises(RuntimeError) as caught:
        function(*arguments)
    return caught.value


def test_autograds_errors_are_told_apart():
    x = torch.ones(2, requires_grad=True)
    reentrant = raised(torch.autograd.grad, checkpoint(torch.sin, x, use_reentrant=True).sum(), x)
    loss = x.sin().sum()
    loss.backward()
    errors = reentrant, raised(loss.backward)
    assert [*map(internals.is_reentrant_checkpoint_error, errors)] == [True, False]
    assert [*map(internals.is_freed_graph_error, errors)] == [False, True]


def test_a_donated_buffer_is_recognized():
    x = torch.ones(4, requires_grad=True)
    compiled = torch.compile(
        lambda v: nn.functional.layer_norm(v.sin(), (4,)).tanh().sum(), backend="aot_eager"
    )
    compiled(x).backward()
    error = raised(lambda: compiled(x).backward(retain_graph=True))
    assert internals.is_donated_buffer_error(error)


def test_divisions_are_recognized():
    x = torch.ones(2, requires_grad=True)
    nodes = (x / x).grad_fn, (x / 2).grad_fn, (x * x).grad_fn
    assert [*map(internals.is_division, nodes)] == [True, True, False]


def test_a_final_sigmoid_is_recognized():
    x = torch.ones(2, 1, requires_grad=True)
    outputs = x.sigmoid()[:, 0].clone().view(1, 2).double(), 0.5 * (x @ x.T) + 1, x.exp(), x
    assert [*map(internals.ends_in_sigmoid, outputs)] == [True, False, None, None]


def test_compiled_modules_are_recognized_and_can_run_eagerly():
    in_place, graphs = nn.ReLU(), []
    in_place.compile(backend="eager")
    wrapped = torch.compile(nn.Tanh(), backend=lambda graph, _: graphs.append(graph) or graph)
    assert [*map(internals.is_compiled, (in_place, wrapped, nn.ReLU()))] == [True, True, False]
    with internals.uncompiled():
        wrapped(torch.ones(1))
    assert not graphs


def test_ddp_decides_on_its_broadcast_by_the_flag_that_we_clear():
    ddp = nn.parallel.DistributedDataParallel
    assert "require_forward_param_sync" in inspect.getsource(ddp.will_sync_module_buffers)


def test_the_global_hook_warning_is_silenced():
    model = torch.compile(nn.ReLU(), backend="eager")
    with (
        warnings.catch_warnings(record=True) as caught,
        nn.modules.module.register_module_forward_pre_hook(lambda *_: None),
        torch.compiler.set_stance("force_eager"),
    ):
        warnings.simplefilter("always")
        with internals.without_global_hook_warning():
            model(torch.ones(1))
    assert not caught


def test_accelerates_loss_scaling_is_refused_with_the_mend():
    accelerate = pytest.importorskip("accelerate")
    accelerate.Accelerator(cpu=True)
    x, scaler = torch.ones(1, requires_grad=True), torch.amp.GradScaler("cpu")
    optimizer = accelerate.optimizer.AcceleratedOptimizer(FALOptimizer([x]), scaler=scaler)
    with pytest.raises(ValueError, match="grad_scaler=accelerator.scaler"):
        optimizer.step([x.sum])

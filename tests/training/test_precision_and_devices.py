import gc

import pytest
import torch
from problems import KNOWN
from rigs import Rig, assert_same, reach
from torch import nn
from torch.overrides import TorchFunctionMode

from minimax_torch import FALOptimizer, evaluate

DEVICES = [
    "cpu",
    pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")),
]
each_device = pytest.mark.parametrize("device", DEVICES)


@each_device
def test_autocast_around_many_steps_loses_no_gradient(device):
    full, half = (Rig(dtype=torch.float32, device=device) for _ in range(2))
    expected = full.train(15)
    with torch.autocast(device, torch.bfloat16):
        loss = half.train(15)
    assert loss.item() == pytest.approx(expected.item(), abs=0.05)
    for ours, theirs in zip(half.model.parameters(), full.model.parameters(), strict=True):
        assert torch.cosine_similarity(ours.grad.flatten(), theirs.grad.flatten(), 0) > 0.9


@each_device
def test_loss_scaling_changes_nothing_but_the_range(device):
    plain = Rig(dtype=torch.float32, device=device, max_grad_norm=0.2)
    scaled = Rig(
        dtype=torch.float32,
        device=device,
        max_grad_norm=0.2,
        grad_scaler=torch.amp.GradScaler(device),
    )
    plain.train(6), scaled.train(6)
    assert_same(scaled.snapshot(), plain.snapshot(), tol=1e-6)


@each_device
def test_an_overflow_skips_weights_and_multipliers_together(device):
    scaler = torch.amp.GradScaler(device, init_scale=2.0**24)
    rig = Rig(dtype=torch.float32, device=device, grad_scaler=scaler)
    before = rig.snapshot()
    with torch.autocast(device, torch.float16):
        rig.train(1)
        assert_same(rig.snapshot()["model"], before["model"])
        assert not any(value.any() for value in rig.optimizer.multipliers.values())
        assert scaler.get_scale() == 2.0**23
        rig.train(15)
    assert rig.optimizer.multipliers["classes"].any()
    assert not torch.equal(rig.model[0].weight, before["model"]["0.weight"])


def test_a_compiled_model_gives_the_same_steps_without_recompiling():
    eager = Rig(nn.BatchNorm1d(8))
    compiled = Rig(nn.BatchNorm1d(8), wrap=lambda model: torch.compile(model, backend="aot_eager"))
    eager.train(6), compiled.train(3)
    with torch.compiler.set_stance("fail_on_recompile"):
        compiled.train(3, 3)
    assert_same(compiled.snapshot(), eager.snapshot(), tol=1e-6)


@each_device
@pytest.mark.parametrize("coupled", [True, False])
def test_every_tensor_is_made_on_its_parameters_device(device, coupled):
    expected = Rig(coupled=coupled, base=torch.optim.SGD)
    expected.train(51)
    with torch.device("meta"):  # a tensor made on the default device would hold no data
        rig = Rig(coupled=coupled, device=device, base=torch.optim.SGD)
        loss = rig.train(51)
        assert rig.optimizer.metrics["loss"] == loss.item()
        rig.optimizer.load_state_dict(rig.optimizer.state_dict())
        assert evaluate(rig.model, (rig.inputs, rig.labels), rig.attack, steps=2).clean_accuracy > 0
    assert loss.item() == pytest.approx(expected.optimizer.metrics["loss"], abs=1e-6)


def test_solve_and_a_tensor_adversary_ignore_the_default_device():
    with torch.device("meta"):
        optimizer, closure, *_ = KNOWN["coupled"].build(base=torch.optim.SGD)
        for _ in range(11):
            optimizer.step(closure)
        assert optimizer.solve(closure).converged


class HostReads(TorchFunctionMode):
    NAMES = ("item", "tolist", "numpy", "cpu", "equal", "nonzero", "unique", "masked_select")
    NAMES += ("__bool__", "__float__", "__int__", "__index__")
    count = 0

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        name = getattr(function, "__name__", "")
        self.count += name in self.NAMES or (name == "where" and len(arguments) == 1)
        if name in ("__getitem__", "__setitem__"):  # a mask, or one number, is read to index by it
            parts = arguments[1] if isinstance(arguments[1], tuple) else arguments[1:2]
            tensors = [part for part in parts if isinstance(part, torch.Tensor)]
            self.count += any(part.dtype == torch.bool or part.ndim == 0 for part in tensors)
        return function(*arguments, **(keywords or {}))


@each_device
@pytest.mark.parametrize("coupled", [True, False])
def test_a_step_reads_from_the_device_once(device, coupled):
    rig = Rig(coupled=coupled, device=device, base=torch.optim.SGD, max_grad_norm=1.0)
    with HostReads() as reads:
        rig.train(51)
    assert reads.count == 51


def test_a_tensor_adversarys_step_reads_from_the_device_once():
    optimizer, closure, *_ = KNOWN["coupled"].build(base=torch.optim.SGD)
    with HostReads() as reads:
        for _ in range(12):
            optimizer.step(closure)
    assert reads.count == 12


def test_the_count_of_reads_sees_masks_and_indexing_by_a_number():
    values = torch.arange(3)
    with HostReads() as reads:
        values[values > 0], values[values.argmax()], values[values]
    assert reads.count == 2


@each_device
def test_evaluate_waits_for_the_device_rarely_and_uses_few_batch_sizes(device):
    def reads_in(steps):
        with HostReads() as reads:
            evaluate(rig.model, (rig.inputs, rig.labels), rig.attack, steps=steps, restarts=1)
        return reads.count

    rig, sizes = Rig(device=device), set()
    rig.train(10)
    rig.model.register_forward_pre_hook(lambda _, inputs: sizes.add(len(inputs[0])))
    assert reads_in(50) - reads_in(10) == 4
    assert sizes <= {1, 12, 24, 36, 48}  # one row alone shows whether examples interact


@each_device
def test_solve_switches_tf32_off_and_back(device):
    x, seen = torch.zeros(2, device=device, requires_grad=True), set()

    def closure():
        seen.add((torch.get_float32_matmul_precision(), torch.backends.cudnn.allow_tf32))
        return (x - 1).square().sum()

    torch.set_float32_matmul_precision("high")
    try:
        assert FALOptimizer([x]).solve(closure, tol=1e-4).converged
        assert (torch.get_float32_matmul_precision(), torch.backends.cudnn.allow_tf32) == (
            "high",
            True,
        )
    finally:
        torch.set_float32_matmul_precision("highest")
    assert seen == {("highest", False)}


def test_an_exception_leaves_the_scaler_usable():
    rig = Rig(dtype=torch.float32, grad_scaler=torch.amp.GradScaler("cpu"))
    with pytest.raises(ValueError, match="negative"):
        rig.optimizer.step(rig.closure(torch.arange(-1, 7)))
    assert rig.train(1).isfinite()


def test_the_default_compiler_with_late_constraints_and_a_certificate():
    def history(wrap):
        rig = Rig(wrap=wrap, coupled=False)
        rig.train(3)
        certificate = rig.optimizer.certificate(rig.closure(rig.batch(0)))
        rig.optimizer.add_adversary_constraint(reach)
        rig.train(3)
        return [torch.tensor([*certificate.values()]), rig.model.state_dict()]

    torch.compiler.reset()
    assert_same(history(torch.compile), history(None), tol=1e-6)


def test_no_tensors_pile_up():
    def alive():
        gc.collect()
        return sum(type(thing) is torch.Tensor for thing in gc.get_objects())

    rig = Rig()
    rig.train(20)
    before = alive()
    rig.train(60)
    assert alive() <= before

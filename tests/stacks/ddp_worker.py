"""One of two gloo ranks. It checks itself, and fails with a traceback."""

import sys
import warnings

import torch
import torch.distributed as dist
import torch.nn.functional as F
from rigs import MIXES, Mix, Rig, assert_same, blobs, network
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from minimax_torch import FALOptimizer, formulations

rank = int(sys.argv[1])
dist.init_process_group("gloo", init_method=f"file://{sys.argv[2]}", rank=rank, world_size=2)


def own_step(rig, step):
    index = rig.batch(step)
    return rig.closure(index[index % 2 == rank])  # each example stays on one rank


def assert_ranks_agree(value):
    values = [None, None]
    dist.all_gather_object(values, value)
    assert_same(*values)


# Two ranks match one process on the joined batch, with micro-batches too.
for coupled in (True, False):
    alone, shared = Rig(coupled=coupled), Rig(coupled=coupled, wrap=DistributedDataParallel)
    for step in range(52):
        alone.train(1, step)
        index = shared.batch(step)
        shared.optimizer.step(
            [shared.closure(part) for part in index[index % 2 == rank].chunk(1 + step % 2)]
        )
    assert_same(shared.model.state_dict(), alone.model.state_dict(), tol=1e-6)
    assert_same(shared.optimizer.multipliers, alone.optimizer.multipliers, tol=1e-6)
    stored = shared.optimizer.state_dict()["fal"]["perturbation"]["scales"][:48]
    assert (stored[rank::2] > 0).all() and (stored[1 - rank :: 2] < 0).all()

# With BatchNorm and reshuffled examples the ranks agree, and inner passes communicate nothing.
rig = Rig(nn.BatchNorm1d(8), wrap=DistributedDataParallel)
rig.optimizer.add_constraint(lambda outputs: rig.forward(outputs.inputs).square().mean() - 0.01)
for step in range(6):
    closure, sent = rig.closure(rig.batch(step)[rank::2]), []

    def counting():
        sent.append(dist.group.WORLD._get_sequence_number_for_group())
        return closure()

    rig.optimizer.step(counting)
    assert step == 1 or len(set(sent)) == 1, sent  # DDP reorders its buckets once, in step 1
assert rig.model[1].num_batches_tracked == 6
assert_ranks_agree([list(rig.model.parameters()), rig.optimizer.multipliers])

# A NaN on one rank makes both skip the step, and both go on.
before = rig.snapshot()
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    closure = own_step(rig, 0)
    rig.optimizer.step(
        lambda: (lambda loss, out: (loss * (torch.nan if rank else 1), out))(*closure())
    )
assert "non-finite" in str(caught[-1].message)
assert_same(rig.snapshot(), before)
assert rig.optimizer.step(own_step(rig, 1)).isfinite()

# A torch-style closure, with an adversary that the ranks share.
(inputs, labels), model = blobs(), DistributedDataParallel(network())
inputs, labels, shift = (
    inputs[rank::2],
    labels[rank::2],
    torch.zeros(6, dtype=torch.float64, requires_grad=True),
)
optimizer = FALOptimizer(model.parameters(), [shift], lr=0.02)
optimizer.add_constraint(lambda: F.cross_entropy(model(inputs), labels) - 0.3)
optimizer.add_adversary_constraint(lambda: shift.square().sum() - 0.01)


def with_backward():
    loss = F.cross_entropy(model(inputs + shift), labels)
    loss.backward()
    return loss


for _ in range(5):
    optimizer.step(with_backward)
assert_ranks_agree([list(model.parameters()), shift, optimizer.multipliers])

# Every mix of adversaries matches one process on the joined batch.
for mix in MIXES:
    alone, shared = Mix(mix), Mix(mix, wrap=DistributedDataParallel)
    for _ in range(4):
        alone.step(), shared.step(torch.arange(rank, 48, 2))
    assert_ranks_agree([list(shared.model.parameters()), shared.optimizer.multipliers])
    if "tensor" not in mix:  # which is fitted on each rank, then averaged
        assert_same(shared.model.state_dict(), alone.model.state_dict(), tol=1e-6)

# TRADES calls the model twice before one backward pass.
rig = Rig(nn.BatchNorm1d(8), wrap=DistributedDataParallel, coupled=False)
for _ in range(3):
    rig.optimizer.step(lambda: formulations.trades_loss(rig.forward, rig.attack, inputs, labels))
assert_ranks_agree(list(rig.model.parameters()))
dist.destroy_process_group()
print("all checks passed")

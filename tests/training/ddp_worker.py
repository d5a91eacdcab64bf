"""One of two gloo ranks. It checks itself, and fails with a traceback."""

import copy
import functools
import sys
import warnings

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
import torch.nn.functional as F
from rigs import MIXES, Mix, Rig, assert_same, blobs, network
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.nn.parallel import DistributedDataParallel

from minimax_torch import FALOptimizer, Muon, audit, formulations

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

# So they do from restarts, which no short run reaches by itself.
alone, shared = Rig(), Rig(wrap=DistributedDataParallel)
for rig in (alone, shared):
    state = rig.optimizer.state_dict()
    state["fal"]["effort"]["restart"] = True
    rig.optimizer.load_state_dict(state)
for step in range(8):
    alone.train(1, step)
    shared.optimizer.step(own_step(shared, step))
assert_same(shared.model.state_dict(), alone.model.state_dict(), tol=1e-6)

# Ranks that audit their own examples take the same shift, which is the mean of their own ones.
bounds = {"error": formulations.class_error_bound(0.3)}
shared, *alone = (Rig(coupled=False, wrap=wrap) for wrap in (DistributedDataParallel, None, None))
for rig, part in zip((shared, *alone), (rank, 0, 1), strict=True):
    rig.optimizer.add_constraint(bounds["error"], name="error")
    rig.train(15)  # until the two halves get different errors
    own = rig.inputs[part::2], rig.labels[part::2]
    rig.optimizer.tighten(audit(rig.model, own, rig.attack, bounds, quick=True))
    rig.train(1, 15)
shifts = [
    r.optimizer.state_dict()["fal"]["constraints"]["error"]["shift"] for r in (shared, *alone)
]
assert_ranks_agree(shifts[0])
assert_same(shifts[0], (shifts[1] + shifts[2]) / 2, tol=1e-6)
assert not torch.allclose(shifts[1], shifts[2])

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
rig.forward.broadcast_buffers = torch.__version__ >= "2.14"
for _ in range(3):
    rig.optimizer.step(lambda: formulations.trades_loss(rig.forward, rig.attack, inputs, labels))
assert_ranks_agree(list(rig.model.parameters()))

# An overflow on one rank, in an inner pass alone, lowers every rank's loss scale.
scaler = torch.amp.GradScaler("cpu", 1024.0)
rig = Rig(dtype=torch.float32, wrap=DistributedDataParallel, coupled=False, grad_scaler=scaler)
closure = own_step(rig, 0)
rig.optimizer.step(
    lambda: (lambda loss, out: (loss * (1e37 if rank and rig.attack.ascending else 1), out))(
        *closure()
    )
)
assert scaler.get_scale() == 512

# A ZeroRedundancyOptimizer resumes exactly, each rank from its own state.
base = functools.partial(ZeroRedundancyOptimizer, optimizer_class=torch.optim.Adam)
first, second = (Rig(wrap=DistributedDataParallel, base=base) for _ in range(2))
first.train(3)
second.model.load_state_dict(first.model.state_dict())
second.optimizer.load_state_dict(first.optimizer.state_dict())
first.train(2, 3), second.train(2, 3)
assert_same(second.snapshot(), first.snapshot())

with pytest.raises(ValueError, match="static_graph"):
    Rig(wrap=functools.partial(DistributedDataParallel, static_graph=True)).train(1)


# FSDP2 matches one process, and resumes through torch.distributed.checkpoint.
def shard(model):
    mesh = init_device_mesh("cpu", (2,))
    fully_shard(model[0], mesh=mesh)
    return fully_shard(model, mesh=mesh)


def bounded(**settings):
    rig = Rig(max_grad_norm=0.3, proximal_weight=0.01, **settings)
    rig.optimizer.add_constraint(formulations.clean_error_bound(rig.model, 0.1))
    rig.optimizer.add_constraint(lambda: rig.model[0].weight.square().sum() - 1)
    rig.optimizer.add_constraint(formulations.parity_bound(0.01, lambda o: o.labels % 2, 2))
    return rig


def whole(rig):
    return [[p.full_tensor() for p in rig.model.parameters()], rig.optimizer.multipliers]


shards_on_a_cpu = hasattr(torch.cpu.Stream, "record_event")  # torch 2.6 does not
for coupled in (True, False) if shards_on_a_cpu else ():
    alone, sharded, resumed = (bounded(coupled=coupled, wrap=w) for w in (None, shard, shard))
    for step in range(14):
        alone.train(1, step), sharded.optimizer.step(own_step(sharded, step))
    assert_same(whole(sharded), [list(alone.model.parameters()), alone.optimizer.multipliers], 1e-6)
    folder = f"{sys.argv[2]}-checkpoint-{coupled}"
    saved, template = (
        dict(zip(("model", "optimizer"), get_state_dict(r.model, r.optimizer), strict=True))
        for r in (sharded, resumed)
    )
    dcp.save(saved, checkpoint_id=folder), dcp.load(template, checkpoint_id=folder)
    set_state_dict(
        resumed.model,
        resumed.optimizer,
        model_state_dict=template["model"],
        optim_state_dict=template["optimizer"],
    )
    for step in range(14, 18):
        for rig in (sharded, resumed):
            rig.optimizer.step(own_step(rig, step))
    assert_same(whole(resumed), whole(sharded))

# Muon orthogonalizes a sharded matrix as a whole.
if shards_on_a_cpu:
    torch.manual_seed(0)
    plain, inputs = nn.Linear(32, 24), torch.randn(64, 32)
    sharded = fully_shard(copy.deepcopy(plain), mesh=init_device_mesh("cpu", (2,)))
    for model in (plain, sharded):
        FALOptimizer(model.parameters(), lr=0.1, base=Muon).step(
            lambda: model(inputs).square().mean()
        )
    assert_same(sharded.weight.full_tensor(), plain.weight, 1e-4)
dist.destroy_process_group()
print("all checks passed")

"""The device "simulated": host memory and the CPU's kernels, under the limits of CUDA and MPS.

It refuses operands on two devices, float64, NumPy and the CPU's generators, and its LSTM has no
backward pass in eval mode while cuDNN is on. Nothing is asynchronous; rounding is the CPU's.

`install` cannot be undone and makes this torch's accelerator, so it needs a process of its own.
"""

import contextlib
import functools

import torch
from torch.utils import backend_registration

NAME = "simulated"
AVAILABLE = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")
aten, HOST = torch.ops.aten, torch.device("cpu")
HOST_KEY = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
TRANSFERS = ("copy_", "_to_copy", "_foreach_copy_")
# Their general forms would ask the backend for kernels that the CPU lacks.
TAKEN_WHOLE = ("convolution", "convolution_backward", *TRANSFERS)
WITH_SCALARS = ("fill", "foreach", "index_put", "where")
stream, kernels = torch.Generator(), []


class Backend:
    """What torch asks of the module `torch.simulated`."""

    is_available = is_initialized = staticmethod(lambda: True)
    _is_in_bad_fork = staticmethod(lambda: False)
    device_count = staticmethod(lambda: 1)
    current_device = staticmethod(lambda: 0)
    get_amp_supported_dtype = staticmethod(lambda: [torch.float16, torch.bfloat16])
    device = contextlib.nullcontext
    manual_seed_all = stream.manual_seed

    def get_rng_state(self, device=None):
        return stream.get_state()

    def set_rng_state(self, state, device=None):
        stream.set_state(state)


class Generator(torch.Generator):
    """A CPU generator that remembers for which device it was made."""

    def __new__(cls, device="cpu"):
        generator = super().__new__(cls)
        generator.simulated = torch.device(device).type == NAME
        return generator


def mapped(change, value):
    """Change each tensor in nested containers. torch's pytrees take several times as long."""
    if isinstance(value, torch.Tensor):
        return change(value)
    if isinstance(value, dict):
        return {key: mapped(change, value[key]) for key in value}
    if isinstance(value, (list, tuple)):
        return type(value)([mapped(change, item) for item in value])
    return value


def storage_on(device, storage):
    """Return the same bytes under the name of another device."""
    alias = torch._C._construct_storage_from_data_pointer(
        storage.data_ptr(), torch.device(device, 0), storage.nbytes()
    )
    alias.owner = storage
    return alias


def alias_on_host(tensor):
    if tensor.is_cpu:
        return tensor
    layout = tensor.storage_offset(), tensor.shape, tensor.stride()
    blank = torch.empty((0,), dtype=tensor.dtype, device=HOST)
    return blank.set_(tensor.untyped_storage().owner, *layout)


def alias_on_device(tensor, into=None):
    if tensor.dtype == torch.float64:
        raise TypeError(f"The {NAME} device has no float64.")
    into = torch._C._acc.create_empty_tensor((0,), tensor.dtype) if into is None else into
    layout = tensor.storage_offset(), tensor.shape, tensor.stride()
    storage = storage_on(NAME, tensor.untyped_storage())
    return aten.set_.source_Storage_storage_offset.redispatch(HOST_KEY, into, storage, *layout)


def refuse_host_operands(op, arguments, keywords):
    """Allow the host's tensors only where CUDA does: as scalars that are read, and as indices."""
    name = op.overloadpacket.__name__
    if name.strip("_") in ("index", "index_put", "index_put_impl") and not arguments[0].is_cpu:
        arguments = arguments[0], *arguments[2:]
    operands, generator = [], keywords.get("generator")
    mapped(operands.append, (arguments, keywords))
    written = arguments[0] if name.endswith("_") else keywords.get("out")
    for operand in (operand for operand in operands if operand.is_cpu):
        takes_scalars = torch.Tag.pointwise in op.tags or any(word in name for word in WITH_SCALARS)
        if operand.ndim or operand is written or not takes_scalars:
            raise RuntimeError(f"{op} got tensors on both {NAME} and cpu.")
    if generator is not None and not getattr(generator, "simulated", False):
        raise RuntimeError(f"{op} got a generator of the CPU for a tensor on {NAME}.")


@contextlib.contextmanager
def drawing_from_own_stream():
    hosts = torch.get_rng_state()
    torch.set_rng_state(stream.get_state())
    try:
        yield
    finally:
        stream.set_state(torch.get_rng_state())
        torch.set_rng_state(hosts)


def run_on_host(op, *arguments, **keywords):
    if op.overloadpacket.__name__ not in TRANSFERS:
        refuse_host_operands(op, arguments, keywords)
    sources = {}

    def lend(tensor):
        alias = alias_on_host(tensor)
        sources[id(alias)] = tensor
        return alias

    def take_back(result):
        source = sources.get(id(result))
        if source is not None and source.shape == result.shape:
            return source
        return alias_on_device(result, source)  # a new tensor, or an `out` that was resized

    arguments, keywords = mapped(lend, (arguments, keywords))
    leaves_device = keywords.get("device") == HOST
    if "device" in keywords:
        keywords["device"] = HOST
    draws = torch.Tag.nondeterministic_seeded in op.tags
    # Python numbers arrive where the overload wants tensors, so torch must choose it again.
    has_number = any(isinstance(argument, (int, float)) for argument in arguments)
    call = op.overloadpacket if has_number and torch.Tag.pointwise in op.tags else op
    with drawing_from_own_stream() if draws else contextlib.nullcontext():
        results = call(*arguments, **keywords)
    return results if leaves_device else mapped(take_back, results)


def lstm_as_in_cudnn(series, state, weights, has_bias, layers, dropout, training, *flags):
    def refuse(gradient):
        raise RuntimeError("cuDNN's LSTM has a backward pass in training mode only.")

    tensors = mapped(torch.Tensor.cpu, (series, state, weights))
    outputs, *last = aten.lstm.input(*tensors, has_bias, layers, dropout, training, *flags)
    if torch.backends.cudnn.enabled and outputs.requires_grad and not training:
        outputs.register_hook(refuse)
    return tuple(tensor.to(series.device) for tensor in (outputs, *last))


def install():
    backend_registration._setup_privateuseone_for_python_backend(NAME, Backend())
    torch.Generator = Generator
    library, has_kernel = (
        torch.library.Library("aten", "IMPL"),
        torch._C._dispatch_has_kernel_for_dispatch_key,
    )
    for qualified in torch._C._dispatch_get_all_op_names():
        name, _, overload = qualified.removeprefix("aten::").partition(".")
        if not qualified.startswith("aten::") or has_kernel(qualified, "CompositeImplicitAutograd"):
            continue
        if name in TAKEN_WHOLE or has_kernel(qualified, "CPU"):
            op = getattr(getattr(aten, name), overload or "default")
            if op.is_view or name in ("set_", "is_set_to"):
                library.impl(op, functools.partial(op.redispatch, HOST_KEY), "PrivateUse1")
            else:
                library.impl(op, functools.partial(run_on_host, op), "PrivateUse1")
    library.impl(aten.lstm.input, lstm_as_in_cudnn, "AutogradPrivateUse1")
    kernels.append(library)  # which takes its kernels along when it is collected

    # The backend has no allocator, so storages are copied and loaded by way of the host.
    def restored(storage, location):
        return storage_on(NAME, storage) if location.startswith(NAME) else None

    def clone(storage, on_host=torch.UntypedStorage.clone):
        if storage.device.type != NAME:
            return on_host(storage)
        return storage_on(NAME, on_host(storage.owner))

    torch.serialization.register_package(0, lambda storage: None, restored)
    torch.UntypedStorage.clone = clone

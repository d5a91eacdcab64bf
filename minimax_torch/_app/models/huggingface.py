"""``model.name=hf:NAME_OR_FOLDER``: a classifier of the transformers library.

A model's config and its tokenizer or image processor are fetched once, as `Files`. Checkpoints keep
them, so a run needs neither the network nor the original folder again.
"""

from __future__ import annotations

import contextlib
import dataclasses
import importlib.util
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from .. import user_code
from ..data.raw import remark
from ..errors import UsageError, first_line, is_out_of_memory
from .weights import State, downloading, last_layer

PREFIX = "hf:"
Files = dict[str, str]  # by name; Latin-1 maps any bytes to text and back
IMAGE_PROCESSOR = "preprocessor_config.json"
# From this size on, ConvNeXt's image processor resizes to a square and does not crop.
CONVNEXT_UNCROPPED = 384


def is_named(name: str) -> bool:
    """Say whether the name is hf:NAME, and not a function in the user's own module `hf`."""
    if not name.startswith(PREFIX):
        return False
    if not user_code.is_reference(name) or Path(name.removeprefix(PREFIX)).is_dir():
        return True
    module = importlib.util.find_spec("hf")
    return not (Path("hf.py").is_file() or (module and module.origin))


def fetch(name: str, text: bool) -> Files:
    """Return the config of a model, and its tokenizer or its image processor."""
    with _loading(name) as (library, source), tempfile.TemporaryDirectory() as folder:
        config = library.AutoConfig.from_pretrained(source, trust_remote_code=False)
        for_text, for_images = (type(config) in known for known in _model_classes(library))
        if not (for_text if text else for_images):
            fix = (
                "It classifies text: set data.text to a table's column"
                if for_text
                else "It classifies images: unset data.text"
                if for_images
                else f"transformers has no classifier of type {config.model_type}"
            )
            raise UsageError(f"model.name={name} does not fit the data. {fix}.")
        config.save_pretrained(folder)
        if text:
            tokenizer = library.AutoTokenizer.from_pretrained(source, trust_remote_code=False)
            # Without its files, transformers makes a tokenizer that knows no words.
            if len(tokenizer) <= len(tokenizer.all_special_ids):
                raise UsageError(f"model.name={name} has no tokenizer. Save one into its folder.")
            tokenizer.save_pretrained(folder)
        elif config.model_type != "timm_wrapper":  # whose config describes the preprocessing
            if Path(source).is_dir() and not any(Path(source).glob("*processor_config.json")):
                remark(f"{name} has no image processor, so its preprocessing is unknown.")
            else:
                _image_processor(library, source).save_pretrained(folder)
        saved = filter(Path.is_file, Path(folder).iterdir())
        return {path.name: path.read_bytes().decode("latin-1") for path in saved}


def create(name: str, files: Files, classes: int) -> nn.Module:
    """Return the network with random weights."""
    with _unpacked(name, files) as (library, folder):
        config = library.AutoConfig.from_pretrained(folder, trust_remote_code=False)
        config.num_labels = classes
        if "tokenizer_config.json" in files and getattr(config, "pad_token_id", None) is None:
            # Decoders classify by their last token before the padding, and many name no padding.
            words = library.AutoTokenizer.from_pretrained(folder, trust_remote_code=False)
            known = (words.pad_token_id, words.eos_token_id, words.unk_token_id, 0)
            config.pad_token_id = next(token for token in known if token is not None)
        auto = auto_class(library, text="tokenizer_config.json" in files)
        return auto.from_config(config, dtype=torch.float32, trust_remote_code=False)


def channels(network: Any) -> int:
    """Return the number of channels that an image model takes."""
    return getattr(network.config, "num_channels", 3)


def tokenizer(name: str, files: Files) -> tuple[Any, int | None]:
    """Return the tokenizer, and the number of positions that the model has embeddings for."""
    with _unpacked(name, files) as (library, folder):
        config = library.AutoConfig.from_pretrained(folder, trust_remote_code=False)
        found = library.AutoTokenizer.from_pretrained(folder, trust_remote_code=False)
    return found, getattr(config, "max_position_embeddings", None)


def pretrained_state(name: str, text: bool, classes: list[str]) -> State:
    """Return the published weights. A head that knows these classes by name gets their order."""
    with _loading(name) as (library, source):
        network, state = _from_pretrained(auto_class(library, text), source)
    labels = [str(label).lower() for _, label in sorted(network.config.id2label.items())]
    head = [key for key in state if key.rpartition(".")[0] == last_layer(network)]
    if {label.lower() for label in classes} <= set(labels):
        rows = [labels.index(label.lower()) for label in classes]
        state |= {key: state[key][rows] for key in head}
    elif head and len(labels) == len(classes):
        pairs = [f"{own} is {label}" for own, label in zip(classes, labels, strict=True)]
        remark(f"The classes are matched to those of {name} by order: {', '.join(pairs[:5])}.")
    return state


def conversion(state: State, network: Any) -> State:
    """Convert a checkpoint of an older transformers, or a backbone's, as the library does."""
    with quiet_library("hf:"):
        return _from_pretrained(type(network), None, config=network.config, state_dict=state)[1]


@dataclasses.dataclass(frozen=True)
class Preprocessing:
    """An image processor's steps, in a form that gradients pass through."""

    normalization: tuple[Tensor, Tensor] | None = None
    size: tuple[int, ...] | None = None  # that the network gets
    resizing: tuple[nn.Module, ...] = ()
    bgr: bool = False

    def transform(self, resize: bool) -> nn.Module:
        """Return the steps besides normalization, which commutes with them."""
        return nn.Sequential(*(self.resizing if resize else ()), *([ToBGR()] if self.bgr else []))


class ToBGR(nn.Module):
    """The step that reverses the order of the channels."""

    def forward(self, images: Tensor) -> Tensor:
        return images.flip(1)


def preprocessing(name: str, files: Files, shape: Sequence[int]) -> Preprocessing:
    """Return what the model's image processor does to images of this shape."""
    from PIL import Image
    from torchvision import transforms

    with _unpacked(name, files) as (library, folder):
        config = library.AutoConfig.from_pretrained(folder, trust_remote_code=False)
        if IMAGE_PROCESSOR not in files and config.model_type != "timm_wrapper":
            side = getattr(config, "image_size", None)
            size = (side, side) if isinstance(side, int) else side and tuple(side)
            return Preprocessing(None, size, (transforms.Resize(size),) if size else ())
        processor = _image_processor(library, folder)
        # Processors rescale and normalize in many ways, all affine: two colours determine the map.
        mode = "L" if getattr(config, "num_channels", 3) == 1 else "RGB"
        probes = [Image.new(mode, (shape[2], shape[1]), colour) for colour in ("black", "white")]
        outputs = processor(probes, return_tensors="pt")["pixel_values"]
    height, width = outputs.shape[2:]
    bgr = bool(getattr(processor, "do_flip_channel_order", False))
    black, white = (outputs.flip(1) if bgr else outputs)[:, :, height // 2, width // 2].double()
    normalization = -black / (white - black), 1 / (white - black)
    resizing = _resizing(processor, (height, width))
    return Preprocessing(normalization, (height, width), resizing, bgr)


def _resizing(processor: Any, output: tuple[int, int]) -> tuple[nn.Module, ...]:
    from torchvision import transforms

    if hasattr(processor, "val_transforms"):  # timm's, which are torchvision's own
        geometric = (transforms.Resize, transforms.CenterCrop)
        return tuple(t for t in processor.val_transforms.transforms if isinstance(t, geometric))
    crop, sizes = transforms.CenterCrop(output), dict(getattr(processor, "size", None) or {})
    if not getattr(processor, "do_resize", True):
        return (crop,)
    size = sizes.get("shortest_edge") or (sizes.get("height"), sizes.get("width"))
    share = getattr(processor, "crop_pct", None)
    if share and isinstance(size, int):
        size = int(size / share) if size < CONVNEXT_UNCROPPED else output
    elif not isinstance(size, int) and None in size:
        size = output
    # Pillow numbers its filters; torch has no Lanczos filter, and bicubic is the closest.
    modes = transforms.InterpolationMode
    filters = {0: modes.NEAREST_EXACT, 2: modes.BILINEAR}
    return transforms.Resize(size, filters.get(processor.resample, modes.BICUBIC)), crop


def _image_processor(library: Any, source: str) -> Any:
    return library.AutoImageProcessor.from_pretrained(source, trust_remote_code=False)


def _model_classes(library: Any) -> tuple[Any, Any]:
    return (
        library.MODEL_FOR_SEQUENCE_CLASSIFICATION_MAPPING,
        library.MODEL_FOR_IMAGE_CLASSIFICATION_MAPPING,
    )


def auto_class(library: Any, text: bool) -> Any:
    """Return the class that loads a classifier of text or of images."""
    if text:
        return library.AutoModelForSequenceClassification
    return library.AutoModelForImageClassification


def _from_pretrained(kind: Any, source: str | None, **settings: Any) -> tuple[Any, State]:
    """Return the network, and its state dict without what the library initialized at random."""
    network, report = kind.from_pretrained(
        source,
        dtype=torch.float32,
        output_loading_info=True,
        ignore_mismatched_sizes=True,
        trust_remote_code=False,
        **settings,
    )
    random = {*report["missing_keys"], *(entry[0] for entry in report["mismatched_keys"])}
    return network, {k: v for k, v in network.state_dict().items() if k not in random}


@contextlib.contextmanager
def quiet_library(name: str) -> Iterator[Any]:
    """Yield transformers, without its reports: the run says itself what was loaded."""
    if not importlib.util.find_spec("transformers"):
        raise UsageError(f"model.name={name} needs transformers: install the `huggingface` extra.")
    import transformers

    log = transformers.logging
    verbosity, bars = log.get_verbosity(), log.is_progress_bar_enabled()
    log.set_verbosity(log.CRITICAL)
    log.disable_progress_bar()
    try:
        yield transformers
    finally:
        log.set_verbosity(verbosity)
        if bars:
            log.enable_progress_bar()


@contextlib.contextmanager
def _loading(name: str) -> Iterator[tuple[Any, str]]:
    """Yield transformers and the model's folder or its name on the Hub."""
    source = name.removeprefix(PREFIX)
    path = Path(source).expanduser()
    is_path = path.exists() or path.is_absolute() or source.startswith(".") or source.count("/") > 1
    if is_path and not (path / "config.json").is_file():
        raise UsageError(
            f"model.name={name} is not a folder with a config.json. Give the folder that "
            "save_pretrained wrote, or a name on the Hugging Face Hub."
        )
    with quiet_library(name) as library:
        errors = _reading(name) if is_path else downloading(name, "set model.name=hf:FOLDER")
        with errors:
            yield library, str(path) if is_path else source


@contextlib.contextmanager
def _unpacked(name: str, files: Files) -> Iterator[tuple[Any, str]]:
    """Yield transformers and a folder that holds the files."""
    with quiet_library(name) as library, tempfile.TemporaryDirectory() as folder, _reading(name):
        for file, content in files.items():
            Path(folder, Path(file).name).write_bytes(content.encode("latin-1"))
        yield library, folder


@contextlib.contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # a damaged or missing file can surface as nearly any type
        if isinstance(error, UsageError) or is_out_of_memory(error):
            raise
        raise UsageError(
            f"transformers cannot load {name} ({first_line(error)}). Check that its files are "
            "complete, and that transformers is recent enough."
        ) from None

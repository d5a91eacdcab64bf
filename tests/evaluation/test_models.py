"""`evaluate` on models that are compiled, exported or from transformers."""

import io

import pytest
import torch
from torch import nn

from minimax_torch import Perturbation, evaluate

NONE, SOME = Perturbation("l2", 0.0), Perturbation("l2", 2.0)
SMALL = {"num_hidden_layers": 1, "num_attention_heads": 2, "hidden_size": 8, "vocab_size": 20}
SPEECH_AND_TEXT = {
    f"{side}_{name}": size
    for side in ("encoder", "decoder")
    for name, size in (("layers", 1), ("attention_heads", 2), ("ffn_dim", 8))
} | {"d_model": 8, "vocab_size": 20, "pad_token_id": 0, "decoder_start_token_id": 1}
pytestmark = pytest.mark.filterwarnings("ignore:The model has collapsed")


class Ending(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.layer, self.function = nn.Linear(8, 4), function

    def forward(self, inputs):
        return self.function(self.layer(inputs), inputs)


def test_a_sigmoid_is_found_when_compiled():
    model = torch.compile(Ending(lambda z, _: z.sigmoid()), backend="aot_eager")
    inputs = torch.randn(30, 8)
    result = evaluate(model, (inputs, model.layer(inputs) > 0), NONE)
    assert (result.clean_accuracy, result.warnings) == (1, ())


@pytest.mark.parametrize("ending", [lambda z: 1 / (1 + (-z).exp()), lambda z: z.sigmoid().detach()])
def test_other_probabilities_are_pointed_out_and_the_model_sees_no_point_outside_the_ball(ending):
    seen, inputs = [], torch.randn(30, 8)
    model = Ending(lambda z, x: (seen.append(x.detach().abs().max()), ending(z))[1])
    with pytest.warns(RuntimeWarning, match="probabilities=True or False"):
        assert evaluate(model, (inputs, model.layer(inputs) > 0), NONE).clean_accuracy == 1
    assert max(seen) == inputs.abs().max()


def test_small_logits_are_not_taken_for_probabilities():
    model, inputs = Ending(lambda z, _: z / 100 + 0.1), torch.randn(30, 8)
    assert evaluate(model, (inputs, torch.ones(30, 4)), NONE).clean_accuracy == 1


def test_an_exported_models_siblings_are_put_in_eval_mode():
    inputs = torch.randn(8, 5)
    exported = torch.export.export(nn.Linear(5, 3), (inputs,)).module()
    model = nn.Sequential(nn.Sequential(exported, nn.Dropout(0.9)), nn.BatchNorm1d(3))
    result = evaluate(model, (inputs, exported(inputs).argmax(1)), NONE)
    assert (result.clean_accuracy, model[1].num_batches_tracked, model[1].training) == (1, 0, True)


def reloaded(model):
    return torch.jit.load(io.BytesIO(torch.jit.script(model).save_to_buffer()))


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("convert", ["export", "smaller", "dynamic", "trace", "freeze", "reload"])
@pytest.mark.parametrize("labels", ["one", "several"])
def test_a_converted_model_gets_the_figure_of_its_source(convert, labels):
    last = nn.Identity() if labels == "one" else nn.Sigmoid()
    model = nn.Sequential(nn.Linear(5, 3), nn.BatchNorm1d(3), nn.Dropout(), last).eval()
    inputs, attack = torch.randn(37, 5), Perturbation("linf", 0.2)
    data = inputs, model(inputs).argmax(1) if labels == "one" else model(inputs).detach().round()
    any_size = ({0: torch.export.Dim.AUTO},)
    torch.compiler.reset()  # torch 2.6 counts each export against its limit of recompilations
    converted = {
        "export": lambda: torch.export.export(model, (inputs,)),
        "smaller": lambda: torch.export.export(model, (inputs[:8],)).module(),
        "dynamic": lambda: torch.export.export(model, (inputs,), dynamic_shapes=any_size),
        "trace": lambda: torch.jit.trace(model, inputs),
        "freeze": lambda: torch.jit.freeze(torch.jit.script(model)),
        "reload": lambda: reloaded(model),
    }[convert]()
    found, wanted = (evaluate(each, data, attack) for each in (converted, model))
    assert found.clean_accuracy == 1 > wanted.robust_accuracy > 0
    assert found.robust_accuracy == pytest.approx(wanted.robust_accuracy)


@pytest.mark.parametrize(
    "ending", [lambda z, x: (z, x), lambda z, x: {"logits": z, "mean": x.mean()}]
)
def test_a_model_of_one_batch_size_may_return_several_outputs(ending):
    model, inputs = Ending(ending), torch.randn(10, 8)
    data, attack = (inputs, torch.arange(10) % 2), Perturbation("linf", 0.2)
    found = evaluate(torch.export.export(model, (inputs[:4],)), data, attack)
    assert found.robust.equal(evaluate(model, data, attack).robust)


def test_a_tuple_must_start_with_its_logits():
    first, second = Ending(lambda z, x: (z, x)), Ending(lambda z, x: (x, z))
    inputs = torch.randn(40, 8)
    assert evaluate(first, (inputs, first(inputs)[0].argmax(1)), NONE).clean_accuracy == 1
    with pytest.raises(ValueError, match="entry 1 fits the labels better"):
        evaluate(second, (inputs, second(inputs)[1].argmax(1)), NONE)


def tokens(*shape):
    """Return ids whose last two positions are padding in every other example."""
    ids = torch.randint(3, 20, shape)
    ids[::2, ..., -2:] = 0
    return {"input_ids": ids, "attention_mask": (ids > 0).long()}


def hugging_face_case(kind):
    """Return a model, and a batch that it gets right."""
    hf = pytest.importorskip("transformers")
    bert = hf.BertConfig(**SMALL, intermediate_size=8, num_labels=5, initializer_range=0.5)
    gpt = hf.GPT2Config(
        **SMALL, pad_token_id=0, bos_token_id=1, eos_token_id=2, initializer_range=1.0
    )
    model = {
        "decoder classifier": lambda: hf.GPT2ForSequenceClassification(gpt),
        "tagging": lambda: hf.BertForTokenClassification(bert),  # as many classes as tokens
        "choices": lambda: hf.BertForMultipleChoice(bert),
        "questions": lambda: hf.BertForQuestionAnswering(
            hf.BertConfig(**SMALL, initializer_range=0.5)
        ),
    }[kind]().eval()
    batch = tokens(6, 3, 5) if kind == "choices" else tokens(6, 5)
    output = model(**batch)
    if kind == "questions":
        batch |= {f"{end}_positions": output[f"{end}_logits"].argmax(1) for end in ("start", "end")}
    else:
        batch["labels"] = output.logits.argmax(-1)
    return model, batch


@pytest.mark.parametrize("kind", ["decoder classifier", "tagging", "choices", "questions"])
def test_text_models_are_judged_on_their_ids_and_attacked_outside_the_padding(kind):
    model, batch = hugging_face_case(kind)
    result = evaluate(model, batch, SOME, quick=True, keep=True)
    assert result.robust_accuracy < result.clean_accuracy == 1
    moved = result.adversarial != model.get_input_embeddings()(batch["input_ids"])
    assert not moved[batch["attention_mask"] == 0].any()


@pytest.mark.parametrize("kind", ["causal", "seq2seq", "speech"])
def test_generating_models_are_judged_on_the_next_token(kind):
    hf = pytest.importorskip("transformers")
    batch, labels = tokens(6, 5), torch.randint(3, 20, (6, 5))
    if kind == "causal":
        model = hf.LlamaForCausalLM(hf.LlamaConfig(**SMALL, intermediate_size=8)).eval()
        labels[:, 1:] = predicted = model(**batch).logits[:, :-1].argmax(2)
    else:
        if kind == "seq2seq":
            model = hf.BartForConditionalGeneration(hf.BartConfig(**SPEECH_AND_TEXT)).eval()
        else:
            sizes = {
                "num_mel_bins": 4,
                "max_source_positions": 3,
                "bos_token_id": 1,
                "eos_token_id": 2,
            }
            model = hf.WhisperForConditionalGeneration(hf.WhisperConfig(**SPEECH_AND_TEXT, **sizes))
            batch = {"input_features": torch.randn(6, 4, 6)}
        for _ in range(5):  # greedy decoding
            labels = predicted = model.eval()(**batch, labels=labels).logits.argmax(2)
    labels = labels.clone()
    labels[:, -1] = (predicted[:, -1] + 1) % 20
    labels[0] = -100
    result = evaluate(model, batch | {"labels": labels}, SOME, quick=True)
    assert result.clean.tolist() == pytest.approx([3 / 4 if kind == "causal" else 4 / 5] * 5)
    assert result.examples[0].ne(result.examples[1]).any()


def test_padded_pixels_stay():
    class Pooling(nn.Module):
        def forward(self, pixel_values, pixel_mask):
            return pixel_values.mean((2, 3))

    pixels, mask = torch.rand(4, 3, 2, 5), (torch.arange(5) < 3).expand(4, 2, 5)
    batch = {"pixel_values": pixels, "pixel_mask": mask, "labels": pixels.mean((2, 3)).argmax(1)}
    moved = evaluate(Pooling(), batch, SOME, keep=True).adversarial != pixels
    assert moved[..., :3].any() and not moved[..., 3:].any()


def test_a_hugging_face_dataset_is_batched_or_refused_with_its_mend():
    datasets = pytest.importorskip("datasets")
    model, batch = hugging_face_case("decoder classifier")
    rows = {key: value.tolist() for key, value in batch.items()}
    assert evaluate(model, datasets.Dataset.from_dict(rows), NONE).clean.tolist() == [True] * 6
    rows["input_ids"][0].pop()
    with pytest.raises(ValueError, match="DataLoader whose collate_fn pads"):
        evaluate(model, datasets.Dataset.from_dict(rows), NONE)

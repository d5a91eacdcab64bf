"""Small Hugging Face models with random weights, saved as the Hub holds them."""

import tokenizers
import transformers

WORDS = ["a", "b", "the", "film", "was", "good", "fine", "great", "bad", "dull", "not", "very"]
SIZES = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}


def save_tokenizer(folder, words=WORDS, padded=True):
    """Save a tokenizer of whole words, and return its size. A decoder's has no padding."""
    vocabulary = {word: n for n, word in enumerate(["<s>", "<pad>", "</s>", "<unk>", *words])}
    backend = tokenizers.Tokenizer(tokenizers.models.WordLevel(vocabulary, "<unk>"))
    backend.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    if padded:
        backend.post_processor = tokenizers.processors.TemplateProcessing(
            "<s> $A </s>", special_tokens=[("<s>", 0), ("</s>", 2)]
        )
    transformers.PreTrainedTokenizerFast(
        tokenizer_object=backend,
        unk_token="<unk>",
        eos_token="</s>",
        pad_token="<pad>" if padded else None,
    ).save_pretrained(folder)
    return len(vocabulary)


def save_text_model(folder, kind="bert", auto="AutoModelForSequenceClassification", **settings):
    size = save_tokenizer(folder, settings.pop("words", WORDS), padded=kind != "gpt2")
    own = {
        "gpt2": {"bos_token_id": 2, "eos_token_id": 2},
        "bart": {"decoder_layers": 1, "decoder_attention_heads": 2, "init_std": 0.5},
        "distilbert": {"pad_token_id": 1, "hidden_dim": 16},
    }.get(kind, {"pad_token_id": 1, "intermediate_size": 16})
    usual = {"vocab_size": size, "max_position_embeddings": 64, "initializer_range": 0.5}
    config = transformers.AutoConfig.for_model(kind, **SIZES | usual | own | settings)
    model = getattr(transformers, auto).from_config(config).eval()
    model.save_pretrained(folder)
    return model

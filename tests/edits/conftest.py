"""A text classifier that is quick, and sensitive to spelling."""

import random
import zlib

import pytest
import torch
from torch import nn

PRAISE = ["good", "great", "moving", "clever", "fresh", "funny", "superb", "charming"]
BLAME = ["poor", "dull", "weak", "awful", "stale", "clumsy", "tedious", "shallow"]
FILLERS = [
    "the",
    "film",
    "story",
    "rather",
    "music",
    "ending",
    "actors",
    "was",
    "seemed",
    "overall",
]


class Trigrams(nn.Module):
    """Sums a vector of logits for each three letters in a row."""

    def __init__(self):
        super().__init__()
        self.table = nn.EmbeddingBag(2048, 2, mode="sum")
        nn.init.normal_(self.table.weight, std=0.02)

    def forward(self, texts):
        assert type(texts) is list
        grams = [[f" {text} "[i : i + 3] for i in range(len(text))] for text in texts]
        ids = torch.tensor([zlib.crc32(gram.encode()) % 2048 for own in grams for gram in own])
        return self.table(ids, torch.tensor([0, *map(len, grams[:-1])]).cumsum(0))


@pytest.fixture
def model():
    return Trigrams()


@pytest.fixture
def reviews():
    def reviews(count, fillers=3, verdicts=1):
        draw, labels, texts = random.Random(count), torch.arange(count) % 2, []
        for label in labels:
            words = draw.choices(FILLERS, k=fillers)
            words += draw.choices(PRAISE if label else BLAME, k=draw.randint(1, verdicts))
            texts.append(" ".join(draw.sample(words, len(words))))
        return texts, labels

    return reviews

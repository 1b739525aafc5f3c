"""A few dozen of the seeded models whose truth is known. `truths.py` runs any number of them."""

import pytest
import truths
from support import RANKS, on_ranks


@pytest.mark.parametrize(
    "seed", range(48), ids=lambda seed: f"{truths.KINDS[seed % len(truths.KINDS)].__name__}-{seed}"
)
def test_the_verdict_is_true(seed):
    verdict, words = truths.outcome(seed)
    assert verdict == "right", words


def one_of_each():
    return [truths.outcome(seed) for seed in range(60, 60 + len(truths.KINDS))]


@pytest.mark.parametrize("ranks", RANKS)
def test_the_verdict_is_true_on_any_ranks(ranks):
    assert [words for verdict, words in on_ranks(ranks, one_of_each) if verdict != "right"] == []

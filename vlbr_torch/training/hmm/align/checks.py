"""Checks that a corpus's transcripts are English, or in the lexicon, and are those of its speech.

The misfit alone cannot tell the second: models that are trained on wrong transcripts learn to fit
them, and on a small corpus better than others fit right ones in noise. So the transcripts are
judged on recordings that the models have not seen, against the same words in a wrong order.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress

import torch

from vlbr_torch.errors import VlbrError, some_of
from vlbr_torch.models.hmm.gmm.chains import Chain, force_align
from vlbr_torch.models.hmm.gmm.states import HmmStates
from vlbr_torch.phonetics.lexicon import Lexicon
from vlbr_torch.phonetics.text import words

#: The share of a corpus's running words whose pronunciation may be guessed.
MAX_GUESSED_SHARE = 0.2
#: So many different words may be, however small the corpus.
_ALWAYS_GUESSED = 2
#: A wrong order starts this far into the transcript, and takes the words before that last.
_ROTATIONS = (0.25, 0.5, 0.75)


def check_guesses(corpus: str, texts: Iterable[str], lexicon: Lexicon) -> None:
    """Refuse a corpus with many words that the lexicon lacks, as one in another language has."""
    counts = Counter[str]()
    for text in texts:
        with suppress(VlbrError):  # the aligner names what cannot be read at all
            counts.update(word.text for word in words(text, lexicon.own_words))
    guessed = [word for word, _ in counts.most_common() if lexicon.must_guess(word)]
    share = sum(counts[word] for word in guessed) / max(1, counts.total())
    if share > MAX_GUESSED_SHARE and len(guessed) > _ALWAYS_GUESSED:
        raise VlbrError(
            f"{corpus}: {share:.0%} of the words are in no lexicon, and a run may guess "
            f"{MAX_GUESSED_SHARE:.0%} as English; give their phones in align.lexicon=FILE: "
            + some_of(guessed)
        )


def order_trials(model: HmmStates, chains: Sequence[Chain], pause_cost: float) -> list[bool]:
    """For each wrong order of each chain's words, whether the right order fits better.

    If the transcripts are not those of the recordings, half are true. An order that changes
    nothing, as with a single word, is no trial.
    """
    trials = []
    for chain in chains:
        rotated = (_rotate(chain, share) for share in _ROTATIONS)
        wrong = [other for other in rotated if not torch.equal(other.states, chain.states)]
        right, *others = force_align(model, [chain, *wrong], pause_cost)
        trials += [right.misfit < other.misfit for other in others]
    return trials


def _rotate(chain: Chain, share: float) -> Chain:
    """Start at the word that is ``share`` of the way through. A pause comes before each word."""
    *word_starts, last_pause = chain.optional.nonzero()[:, 0].tolist()
    cut = word_starts[max(1, round(share * len(word_starts))) % len(word_starts)]
    order = [*range(cut, last_pause), *range(cut), last_pause]
    return Chain(chain.observations, chain.states[order], chain.optional[order])

"""Checks that a corpus's transcripts are English, or in the lexicon, and are those of its speech.

The misfit alone cannot tell the second: models that are trained on wrong transcripts learn to fit
them, and on a small corpus better than others fit right ones in noise. So the transcripts are
judged on recordings that the models have not seen, against the same words in a wrong order.
On 22 to 120 ARCTIC sentences, right texts won 89 % or more of those trials in white noise at 0 dB,
and shifted texts 51 to 63 %, but for one set of nine at 71 %.
"""

import logging
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

import torch

from vlbr_torch.errors import VlbrError, some_of
from vlbr_torch.models.hmm.gmm.chains import Chain, force_align
from vlbr_torch.models.hmm.gmm.states import HmmStates
from vlbr_torch.phonetics.language import Language
from vlbr_torch.phonetics.transcript import MOST_LISTED
from vlbr_torch.training.data.skips import is_too_many

log = logging.getLogger(__name__)

#: The share of a corpus's running words whose pronunciation may be guessed.
MAX_GUESSED_SHARE = 0.2
#: So many different words may be, however small the corpus.
_ALWAYS_GUESSED = 2
#: A wrong order starts this far into the transcript, and takes the words before that last.
_ROTATIONS = (0.25, 0.5, 0.75)


def check_words(corpus: str, texts: Sequence[str], language: Language) -> None:
    """List the words that the lexicon lacks, the commonest first, and refuse a corpus with many."""
    counts, incomplete = Counter[str](), 0
    for text in texts:
        with suppress(VlbrError):  # the aligner names what cannot be read at all
            spellings = [word.text for word in language.words(text)]
            counts.update(spellings)
            incomplete += any(map(language.lacks, spellings))
    missing = [word for word, _ in counts.most_common() if language.lacks(word)]
    if not missing:
        return
    listed = some_of(missing, MOST_LISTED)
    if not language.can_guess:
        problem = (
            f"{corpus}: {incomplete} of {len(texts)} transcripts have words that the lexicon lacks"
        )
        if is_too_many(incomplete, len(texts)) or incomplete == len(texts):
            raise VlbrError(f"{problem}; add to align.lexicon: {listed}")
        log.warning("%s, and are skipped: %s", problem, listed)
        return
    share = sum(counts[word] for word in missing) / counts.total()
    if share > MAX_GUESSED_SHARE and len(missing) > _ALWAYS_GUESSED:
        raise VlbrError(
            f"{corpus}: {share:.0%} of the words are in no lexicon, and a run may guess "
            f"{MAX_GUESSED_SHARE:.0%} as English; name another language's phones in "
            f"align.phones=FILE, and pronounce the words in align.lexicon=FILE: {some_of(missing)}"
        )
    log.info("%s: in no lexicon, so pronounced by guess: %s", corpus, listed)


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

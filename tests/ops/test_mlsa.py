import numpy as np
import pysptk
import pytest
import torch
from pysptk.synthesis import MLSADF, Synthesizer
from torch.testing import assert_close

from vlbr_torch import ops
from vlbr_torch.ops.mlsa import mlsa_fft_size, parallel_mlsa


def sptk_filter(excitation, mcep, hop):
    """pysptk's output, less the last frame, which it leaves out."""
    coefficients = pysptk.mc2b(mcep.contiguous().cpu().numpy(), 0.42)
    synthesizer = Synthesizer(MLSADF(mcep.shape[1] - 1, 0.42, pd=7), hop)
    return torch.from_numpy(synthesizer.synthesis(excitation.cpu().numpy(), coefficients))[:-hop]


def snr(reference, result):
    return 20 * (reference.norm() / (reference - result).norm()).log10().item()


@pytest.mark.parametrize(("order", "hop"), [(24, 80), (39, 80), (39, 160)])
def test_a_fixed_filter_matches_pysptk(speech_frames, randn, order, hop):
    noise = randn(1, 20 * hop)
    for mcep in ops.mel_cepstrum(speech_frames[::25], order).to(noise):
        result = ops.mlsa(noise.float(), mcep.float().expand(1, 20, -1), hop=hop)[0, :-hop]
        assert snr(sptk_filter(noise[0], mcep.expand(20, -1), hop), result.cpu()) > 40


def test_speech_is_close_to_pysptk_spectrally(speech_frames, randn):
    noise = randn(1, 400 * 80)
    mcep = ops.mel_cepstrum(speech_frames[100:501]).to(noise)
    # pysptk reaches a frame's filter at the end of its hop, which is the next frame's centre.
    outputs = sptk_filter(noise[0], mcep[1:], 80), ops.mlsa(noise, mcep[None, :-1])[0, :-80].cpu()
    a, b = (ops.mel_cepstrum(x.unfold(0, 512, 160) * torch.blackman_window(512)) for x in outputs)
    assert (10 / np.log(10) * (2 * (a - b).square().sum(1)).sqrt()).mean() < 1.5


def test_gain_moves_linearly_between_frame_centres(randn):
    gain = randn(300).exp()
    result = ops.mlsa(gain.new_ones(1, 300 * 80), gain.log()[None, :, None])
    expected = np.interp(np.arange(300 * 80), np.arange(300) * 80, gain.cpu())
    np.testing.assert_allclose(result[0].cpu(), expected, atol=1e-10)


def test_output_depends_only_on_the_frames_that_the_docstring_names(randn):
    noise, mcep = randn(1, 40 * 160), randn(1, 40, 40) * 0.1
    back = -(-mlsa_fft_size(39, 0.42, 160) // 160)
    part = ops.mlsa(noise[:, (20 - back) * 160 : 22 * 160], mcep[:, 20 - back : 22], hop=160)
    whole = ops.mlsa(noise, mcep, hop=160)
    assert_close(part[:, back * 160 : -160], whole[:, 20 * 160 : 21 * 160], rtol=0, atol=1e-12)


def test_parallel_branches_are_the_sum_of_their_filters():
    generator = torch.Generator().manual_seed(0)
    own, shared = (torch.randn(rows, 200 * 80, generator=generator) for rows in (3, 1))
    first, second = 0.1 * torch.randn(2, 3, 200, 25, generator=generator)
    apart = ops.mlsa(own, first) + ops.mlsa(shared.expand(3, -1), second)
    together = parallel_mlsa([(own, first), (shared, second)], 0.42, 80)
    assert_close(together, apart, atol=1e-4, rtol=0)

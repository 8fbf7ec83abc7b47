import numpy as np
import pysptk
import pytest
import torch
from pysptk.synthesis import MLSADF, Synthesizer
from torch.linalg import vector_norm
from torch.testing import assert_close

from vlbr_torch import ops
from vlbr_torch.ops.mlsa import mlsa_fft_size, parallel_mlsa


def sptk_filter(excitation, mcep, hop):
    """pysptk's output, less the last frame, which it leaves out."""
    coefficients = pysptk.mc2b(mcep.contiguous().cpu().numpy(), 0.42)
    synthesizer = Synthesizer(MLSADF(mcep.shape[1] - 1, 0.42, pd=7), hop)
    return torch.from_numpy(synthesizer.synthesis(excitation.cpu().numpy(), coefficients))[:-hop]


def snr(reference, result):
    return 20 * (vector_norm(reference) / vector_norm(reference - result)).log10().item()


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


@pytest.mark.usefixtures("with_and_without_kernels")
@pytest.mark.parametrize("spread", [0.01, 1.0, 8.0])
def test_single_precision_agrees_with_double_at_any_level_and_phase(spread):
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(3, 300 * 16, generator=generator)
    mcep = torch.randn(3, 300, 3, generator=generator) * spread
    mcep[:, :, 0] = torch.tensor([[-40.0], [0.0], [30.0]])
    branches = [(noise, mcep), (noise[:1], mcep.flip(1))]
    single = parallel_mlsa(branches, 0.42, 16).double()
    double = parallel_mlsa([(x.double(), c.double()) for x, c in branches], 0.42, 16)
    assert min(map(snr, double, single)) > 100


@pytest.mark.parametrize(("hop", "size"), [(1, 8), (3, 16), (16, 32), (7, 128), (5, 24), (1, 4)])
def test_single_precision_agrees_with_double_at_any_size_and_through_silence(hop, size, randn):
    for frames in (1, 7, 8, 33):
        excitation, mcep = randn(2, frames * hop), randn(2, frames, 3) / 4
        excitation[0, 4 * hop : 30 * hop] = 0
        single = ops.mlsa(excitation.float(), mcep.float(), hop=hop, fft_size=size)
        assert_close(single, ops.mlsa(excitation, mcep, hop=hop, fft_size=size).float())


@pytest.mark.usefixtures("with_and_without_kernels")
def test_a_muted_filter_gives_zeros_and_a_broken_one_is_not_hidden():
    gains = torch.tensor([-200.0, -1e30, torch.nan, 200.0])
    result = ops.mlsa(torch.ones(4, 80), gains.view(4, 1, 1))
    assert not result[:2].any() and not result[2:].isfinite().any()
    assert ops.mlsa(torch.zeros(1, 80), gains[2].view(1, 1, 1)).isnan().all()

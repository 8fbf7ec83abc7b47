"""Where public corpora are released, and the checksums of those releases.

The checksums of LibriSpeech, ARCTIC and LJ Speech are torchaudio's. Those of AN4 and ESC-10 cover
the files of one commit, and the others are those that several projects have published.
"""

import re
from difflib import get_close_matches
from typing import NamedTuple

from vlbr_torch.errors import VlbrError
from vlbr_torch.training.data.download import Archive


class Release(NamedTuple):
    """A corpus's archives, and whom to credit on what terms."""

    archives: tuple[Archive, ...]
    credit: str


_LIBRISPEECH = {
    "dev-clean": "76f87d090650617fca0cac8f88b9416e0ebf80350acb97b343a85fa903728ab3",
    "dev-other": "12661c48e8c3fe1de2c1caa4c3e135193bfb1811584f11f569dd12645aa84365",
    "test-clean": "39fde525e59672dc6d1551919b1478f724438a95aa55f874b576be21967e6c23",
    "test-other": "d09c181bba5cf717b3dee7d4d592af11a3ee3a09e08ae025c5506f6ebe961c29",
    "train-clean-100": "d4ddd1d5a6ab303066f14971d768ee43278a5f2a0aa43dc716b0e64ecbbbf6e2",
    "train-clean-360": "146a56496217e96c14334a160df97fffedd6e0a04e66b9c5af0d40be3c792ecf",
    "train-other-500": "ddb22f27f96ec163645d53215559df6aa36515f26e01dd70798188350adcb6d2",
}
_MINI_LIBRISPEECH = {
    "train-clean-5": "5df7d4e78065366204ca6845bb08f490",
    "dev-clean-2": "6d7ab67ac6a1d2c993d050e16d61080d",
}
_ARCTIC = {
    "aew": "645cb33c0f0b2ce41384fdd8d3db2c3f5fc15c1e688baeb74d2e08cab18ab406",
    "ahw": "024664adeb892809d646a3efd043625b46b5bfa3e6189b3500b2d0d59dfab06c",
    "aup": "2c55bc3050caa996758869126ad10cf42e1441212111db034b3a45189c18b6fc",
    "awb": "d74a950c9739a65f7bfc4dfa6187f2730fa03de5b8eb3f2da97a51b74df64d3c",
    "axb": "dd65c3d2907d1ee52f86e44f578319159e60f4bf722a9142be01161d84e330ff",
    "bdl": "26b91aaf48b2799b2956792b4632c2f926cd0542f402b5452d5adecb60942904",
    "clb": "3f16dc3f3b97955ea22623efb33b444341013fc660677b2e170efdcc959fa7c6",
    "eey": "8a0ee4e5acbd4b2f61a4fb947c1730ab3adcc9dc50b195981d99391d29928e8a",
    "fem": "3fcff629412b57233589cdb058f730594a62c4f3a75c20de14afe06621ef45e2",
    "gka": "dc82e7967cbd5eddbed33074b0699128dbd4482b41711916d58103707e38c67f",
    "jmk": "3a37c0e1dfc91e734fdbc88b562d9e2ebca621772402cdc693bbc9b09b211d73",
    "ksp": "8029cafce8296f9bed3022c44ef1e7953332b6bf6943c14b929f468122532717",
    "ljm": "b23993765cbf2b9e7bbc3c85b6c56eaf292ac81ee4bb887b638a24d104f921a0",
    "lnh": "4faf34d71aa7112813252fb20c5433e2fdd9a9de55a00701ffcbf05f24a5991a",
    "rms": "c6dc11235629c58441c071a7ba8a2d067903dfefbaabc4056d87da35b72ecda4",
    "rxr": "1fa4271c393e5998d200e56c102ff46fcfea169aaa2148ad9e9469616fbfdd9b",
    "slp": "54345ed55e45c23d419e9a823eef427f1cc93c83a710735ec667d068c916abf1",
    "slt": "7c173297916acf3cc7fcab2713be4c60b27312316765a90934651d367226b4ea",
}
_OPENSLR = "https://www.openslr.org/resources"
_BY_PANAYOTOV = "LibriSpeech (Panayotov et al.), CC BY 4.0"
_COMMON_VOICE = (
    "Mozilla asks you to accept its terms first. Get it from "
    "https://datacollective.mozillafoundation.org and unpack it; training reads it as it is"
)


def _librispeech(number: int, method: str, digests: dict[str, str]) -> dict[str, Archive]:
    return {
        part: Archive(
            f"{_OPENSLR}/{number}/{part}.tar.gz",
            f"{method}:{digest}",
            f"LibriSpeech/{part}",
            f"LibriSpeech/{part}",
        )
        for part, digest in digests.items()
    }


def _arctic(speaker: str, digest: str) -> Release:
    name = f"cmu_us_{speaker}_arctic"
    url = f"http://festvox.org/cmu_arctic/packed/{name}.tar.bz2"
    archive = Archive(url, f"sha256:{digest}", name, f"arctic/{name}")
    return Release((archive,), "CMU ARCTIC (Kominek and Black), free for any use with its notice")


def _whole(folder: str, url: str, checksum: str, credit: str) -> Release:
    return Release((Archive(url, checksum, folder, folder),), credit)


def _github(repository: str, file: str, checksum: str, credit: str) -> Release:
    folder, commit = repository.partition("/")[2], file.partition(".")[0]
    url = f"https://github.com/{repository}/archive/{file}"
    return Release((Archive(url, checksum, f"{folder}-{commit}", folder),), credit)


_MINI = _librispeech(31, "md5", _MINI_LIBRISPEECH)
RELEASES = {
    **{
        f"librispeech-{part}": Release((archive,), _BY_PANAYOTOV)
        for part, archive in (_librispeech(12, "sha256", _LIBRISPEECH) | _MINI).items()
    },
    "mini-librispeech": Release(tuple(_MINI.values()), _BY_PANAYOTOV),
    **{f"arctic-{speaker}": _arctic(speaker, digest) for speaker, digest in _ARCTIC.items()},
    "speechocean762": _whole(
        "speechocean762",
        f"{_OPENSLR}/101/speechocean762.tar.gz",
        "sha256:876c34b828c2ebcc35ba2ff1ba5947d50e6b0162fc4a4af91db0942422b3bdd5",
        "speechocean762 (Zhang et al.), CC BY 4.0",
    ),
    "ljspeech": _whole(
        "LJSpeech-1.1",
        "https://data.keithito.com/data/speech/LJSpeech-1.1.tar.bz2",
        "sha256:be1a30453f28eb8dd26af4101ae40cbf2c50413b1bb21936cbcdc6fae3de8aa5",
        "LJ Speech (Ito and Johnson), public domain",
    ),
    "an4": _github(
        "cmusphinx/an4",
        "b567d132f43304e70a2b2eca6077f22255311812.tar.gz",
        "files:e7b822e92f6fe46423733ec493be4ab3fb03d69a2b429d93e6840992115428d2",
        "AN4 (Carnegie Mellon University), free for any use with its notice",
    ),
    "esc-10": _github(
        "karolpiczak/ESC-10",
        "553c8f1743b9dba6b282e1323c3ca8fa76923448.tar.gz",
        "files:ea959fed625d90a109e6a62648f03fb2d32ecddfb845fa79ba59742c8bbdee43",
        "ESC-10 (Piczak), CC BY 3.0",
    ),
    "esc-50": _github(
        "karolpiczak/ESC-50",
        "33c8ce9eb2cf0b1c2f8bcf322eb349b6be34dbb6.zip",
        "md5:071b44018315e034b2c6e8064543d19c",
        "ESC-50 (Piczak), CC BY-NC 3.0: not for commercial use",
    ),
}


def find_release(name: str) -> Release:
    """The release of a name, in any case and punctuation. A part's own name is enough."""
    key = _plain(name).removeprefix("cmu")
    if key.startswith("commonvoice"):
        raise VlbrError(f"{name}: {_COMMON_VOICE}")
    for known, release in RELEASES.items():
        if key in (_plain(known), _plain(re.sub("^(librispeech|arctic)-", "", known))):
            return release
    parts = [known for known in RELEASES if key and _plain(known).startswith(key)]
    near = parts or get_close_matches(name.lower(), RELEASES)
    advice = f"choose from {', '.join(near)}" if near else "see vlbr prepare --help"
    raise VlbrError(f"{name}: not the name of one corpus; {advice}")


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())

"""Write a model's HSMM voice as a .htsvoice file for hts_engine."""

import argparse

from vlbr_torch.cli.options import add_force, add_trust
from vlbr_torch.cli.paths import STANDARD, open_output, single_target
from vlbr_torch.errors import VlbrError, naming

#: The voice made for text suits standard labels best.
_VOICES = ("speak.hsmm", "hsmm")


def configure(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.add_argument("model", metavar="MODEL", help="bdl, slt, or a model's folder")
    parser.add_argument("output", metavar="OUT", help="the .htsvoice file to write, or -")
    parser.add_argument("--no-gv", action="store_true", help="leave out global variance")
    add_trust(parser)
    add_force(parser)


def run(args: argparse.Namespace) -> int:
    """Write the voice."""
    from vlbr_torch.io.storage import load_model
    from vlbr_torch.models.hmm.hsmm.htsvoice import is_own_htsvoice, to_htsvoice
    from vlbr_torch.models.hmm.hsmm.voice import HsmmVoice

    target = single_target(STANDARD, args.output, "", args.force, args.model)
    parts = load_model(args.model, args.trust).parts
    with naming(args.model):
        found = [parts[name] for name in _VOICES if name in parts]
        if not found:
            raise VlbrError("the model has no HSMM voice; bdl and slt have one")
        contents = to_htsvoice(HsmmVoice.from_part(found[0]), use_gv=not args.no_gv)
    with open_output(target, args.force, is_own_htsvoice) as file:
        file.write(contents)
    return 0

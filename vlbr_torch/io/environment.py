"""References to environment variables, which stored settings hold in place of the values."""

import os
import re

#: As OmegaConf spells it. The group is the variable's name.
REFERENCE = re.compile(r"\$\{oc\.env:(\w+)\}")


def reference(variable: str) -> str:
    """What is stored for the value of a variable."""
    return f"${{oc.env:{variable}}}"


def expand(text: str) -> str:
    """Put in the values. A reference to a variable that is not set stays as it is."""
    return REFERENCE.sub(lambda match: os.environ.get(match[1], match[0]), text)

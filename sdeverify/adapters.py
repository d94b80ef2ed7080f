"""Another name for `verification.adapters`."""

import sys
from typing import TYPE_CHECKING

from sdeverify._loading import load

if TYPE_CHECKING:
    from verification.adapters import *  # noqa: F403

sys.modules[__name__] = load("verification.adapters")

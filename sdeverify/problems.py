"""Another name for `integrators.problems`."""

import sys
from typing import TYPE_CHECKING

from sdeverify._loading import load

if TYPE_CHECKING:
    from integrators.problems import *  # noqa: F403

sys.modules[__name__] = load("integrators.problems")

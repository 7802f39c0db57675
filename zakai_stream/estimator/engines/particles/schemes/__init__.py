"""How levels are coupled, drawn and sized. The filter is given one scheme, and never asks which."""

from .antithetic import Antithetic
from .paper import Paper
from .scheme import Scheme

SCHEMES: dict[str, type[Scheme]] = {"antithetic": Antithetic, "paper": Paper}

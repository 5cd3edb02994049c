"""All that needs PyTorch. Nothing else in the package imports it."""

import torch

from dynopt._errors import Error

if torch.__version__ < (2, 13):
    raise Error(f"dynopt needs PyTorch 2.13 or later, not {torch.__version__}", "misuse")

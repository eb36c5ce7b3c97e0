"""Conversions between torch and the NumPy code that both front ends share."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from ppl_pos.errors import InputError


def as_array(value: Any) -> NDArray:
    return value.numpy(force=True) if isinstance(value, torch.Tensor) else np.asarray(value)


def as_ids(value: Any) -> NDArray[np.int64]:
    """Return tags or word ids as integers. Pyro's MCMC keeps all its draws as floats."""
    array = as_array(value)
    if array.dtype.kind == "f" and not np.array_equal(array, array.round()):
        raise InputError("tags and word ids must be whole numbers")
    return array.astype(np.int64)


def new_seed() -> int:
    """Draw from torch's generator, so that `pyro.set_rng_seed` holds."""
    return int(torch.randint(2**62, (), device="cpu"))


def new_generator() -> np.random.Generator:
    return np.random.default_rng(new_seed())


def checked_device(name: str) -> torch.device:
    try:
        return torch.zeros(1, device=name).cpu().new_zeros(1, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:  # by the kind of device
        cause = str(error).strip().split("\n")[0].split(". ")[0]
        raise InputError(f"cannot use the device {name!r}: {cause}") from None

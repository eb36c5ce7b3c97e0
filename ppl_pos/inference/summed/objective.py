"""What the optimizers maximize: any program with a hidden structure summed out."""

from abc import ABC, abstractmethod
from typing import Any

from numpy.typing import NDArray


class Objective(ABC):
    """What the optimizers maximize: the log joint of a program with a hidden structure summed out.

    A *point* is one vector of all the latent sites and params, unconstrained. The objective is the
    density on their own scales, without a Jacobian, so its maximum is the usual posterior mode.
    """

    origin: NDArray  # with latent sites at zero and params at their own start

    @abstractmethod
    def log_joint(self, point: NDArray) -> tuple[Any, Any]:
        """Return log p(data | w) + log p(w), which is equation 1, and its gradient."""

    @abstractmethod
    def expected_log_joint(self, point: NDArray, counts: tuple[NDArray, ...]) -> tuple[Any, Any]:
        """Return sum e log theta(w) + log p(w), which is equation 3, and its gradient."""

    @abstractmethod
    def log_tables(self, point: NDArray) -> tuple[NDArray, ...]:
        """Return the log prior, and then each table of log theta."""

    @abstractmethod
    def expect(self, point: NDArray) -> tuple[float, tuple[NDArray, ...]]:
        """Return the log joint, and the expected counts e of equation 2, shaped as the tables."""

    def step_scales(self, counts: tuple[NDArray, ...]) -> NDArray | float:
        """Return about 1 / sqrt(curvature of equation 3) for each coordinate, if that is known."""
        return 1.0

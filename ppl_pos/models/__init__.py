"""The built-in programs, one to a file. Each runs under NumPyro and under Pyro."""

from ppl_pos.models.dirichlet_hmm import dirichlet_hmm
from ppl_pos.models.dp_hmm import dp_hmm
from ppl_pos.models.feature_hmm import feature_hmm
from ppl_pos.models.pyp_ending_hmm import pyp_ending_hmm
from ppl_pos.models.pyp_hmm import pyp_hmm
from ppl_pos.models.pyp_shape_hmm import pyp_shape_hmm

__all__ = ["dirichlet_hmm", "dp_hmm", "feature_hmm", "pyp_ending_hmm", "pyp_hmm", "pyp_shape_hmm"]

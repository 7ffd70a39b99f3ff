"""Adaptive Metropolis-Hastings step methods for PyMC, after Silva, Kohn, Giordani and Mun (2008)."""

from . import datasets
from ._adaptation.paper import PaperPolicy
from ._fitted import Proposal, fitted_proposal
from ._steps.methods import AdaptiveRWM, MixtureIMH, TCopulaIMH
from ._driver.api import sample

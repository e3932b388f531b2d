"""An instrument's spectral response, from its signal at many blackbody temperatures."""

from metrology.solvers.blackbody_response.posterior import Recovery, recover_response
from metrology.solvers.blackbody_response.sweep import Sweep
from metrology.solvers.blackbody_response.tikhonov import Tikhonov, tikhonov_response

__all__ = ["Recovery", "Sweep", "Tikhonov", "recover_response", "tikhonov_response"]

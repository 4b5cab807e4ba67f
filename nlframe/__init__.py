"""How uncertain is the solution of a nonlocal diffusion problem when the material is random?

The names in `__all__` are the public interface. The modules behind them may change.
"""

from nlframe.coefficients.base import Coefficient, Diffusivity
from nlframe.coefficients.covariances import ExponentialCovariance, GaussianCovariance, MaternCovariance
from nlframe.coefficients.karhunen_loeve import KarhunenLoeve
from nlframe.coefficients.random_field import RandomField
from nlframe.discretization.base import Discretization
from nlframe.discretization.schemes import Meshfree, Midpoint
from nlframe.domains.ball import Ball
from nlframe.domains.base import Domain
from nlframe.domains.box import Box
from nlframe.domains.cloud_domain import CloudDomain
from nlframe.domains.cloud_files import read_points
from nlframe.domains.cracks import Crack
from nlframe.domains.faceted import Polygon
from nlframe.domains.meshed import read_domain
from nlframe.domains.point_cloud import PointCloud
from nlframe.domains.voxels import Voxels, read_voxels
from nlframe.errors import InputError, NlframeError, NlframeWarning, SolveError
from nlframe.kernels.base import Kernel
from nlframe.kernels.profiles import ConicalKernel, ConstantKernel, FractionalKernel, GaussianKernel, PowerKernel
from nlframe.problem.conditions import Dirichlet, Flux, FreeSurface, Robin
from nlframe.problem.problem import Problem
from nlframe.problem.sources import PointSource
from nlframe.results.result import Result, load_result
from nlframe.samplers.adaptive import AdaptiveSparseGrid
from nlframe.samplers.base import StochasticSampler
from nlframe.samplers.copula import Correlated
from nlframe.samplers.grids import SparseGrid, TensorGrid
from nlframe.samplers.monte_carlo import MonteCarlo, QuasiMonteCarlo
from nlframe.samplers.multilevel import MultilevelMonteCarlo
from nlframe.study.assemble import assemble
from nlframe.study.solve import solve
from nlframe.study.system import System
from nlframe.verification.convergence import convergence_table
from nlframe.verification.manufactured import manufactured_source
from nlframe.version import __version__ as __version__

__all__ = [
    "AdaptiveSparseGrid",
    "Ball",
    "Box",
    "CloudDomain",
    "Coefficient",
    "ConicalKernel",
    "ConstantKernel",
    "Correlated",
    "Crack",
    "Diffusivity",
    "Dirichlet",
    "Discretization",
    "Domain",
    "ExponentialCovariance",
    "Flux",
    "FractionalKernel",
    "FreeSurface",
    "GaussianCovariance",
    "GaussianKernel",
    "InputError",
    "KarhunenLoeve",
    "Kernel",
    "MaternCovariance",
    "Meshfree",
    "Midpoint",
    "MonteCarlo",
    "MultilevelMonteCarlo",
    "NlframeError",
    "NlframeWarning",
    "PointCloud",
    "PointSource",
    "Polygon",
    "PowerKernel",
    "Problem",
    "QuasiMonteCarlo",
    "RandomField",
    "Result",
    "Robin",
    "SolveError",
    "SparseGrid",
    "StochasticSampler",
    "System",
    "TensorGrid",
    "Voxels",
    "assemble",
    "convergence_table",
    "load_result",
    "manufactured_source",
    "read_domain",
    "read_points",
    "read_voxels",
    "solve",
]

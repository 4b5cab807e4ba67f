"""Which names make up the API reference, and its pages, generated from their docstrings."""

import inspect
from collections.abc import Iterator

import nlframe as nl
from nlframe.results.outputs import Output

SECTIONS = {
    "Solving": ["Problem", "solve", "assemble", "System"],
    "Conditions": ["Dirichlet", "Flux", "Robin", "FreeSurface", "Crack", "PointSource"],
    "Results": ["Result", "Output", "load_result"],
    "Domains": ["Domain", "Box", "Ball", "Polygon", "read_domain", "CloudDomain", "PointCloud", "read_points"]
    + ["Voxels", "read_voxels"],
    "Kernels": ["Kernel", "ConstantKernel", "ConicalKernel", "GaussianKernel", "PowerKernel", "FractionalKernel"],
    "Materials": ["Coefficient", "Diffusivity", "KarhunenLoeve", "RandomField"]
    + ["GaussianCovariance", "ExponentialCovariance", "MaternCovariance"],
    "Discretizations": ["Discretization", "Meshfree", "Midpoint"],
    "Samplers": ["StochasticSampler", "SparseGrid", "AdaptiveSparseGrid", "TensorGrid"]
    + ["MonteCarlo", "QuasiMonteCarlo", "MultilevelMonteCarlo", "Correlated"],
    "Verification": ["manufactured_source", "convergence_table"],
    "Errors": ["NlframeError", "InputError", "SolveError", "NlframeWarning"],
}
# The members that users may rely on, beside the attributes that each docstring lists. Any other is internal.
MEMBERS = {
    "System": "matrix rhs solve close",
    "Result": "flows imbalance report __call__ sobol total_sobol quantile exceedance covariance interpolate write "
    "plot save",
    "Output": "std quantile exceedance sobol total_sobol",
    "Domain": "signed_distance contains project on_boundary in_region flat_facets fills_bounds plot",
    "PointCloud": "field",
    "Kernel": "profile in_dimension",
    "Coefficient": "bond",
    "Diffusivity": "local prepare_local",
    "KarhunenLoeve": "lognormal conditioned sample eigenfunctions write plot",
    "RandomField": "lognormal conditioned sample write",
    "Discretization": "discretize on_lattice on_points",
    "StochasticSampler": "rule",
}


def named(name: str) -> object:
    """A public object. `Output` is handed to users, but not exported."""
    return Output if name == "Output" else getattr(nl, name)


def with_members(name: str) -> Iterator[object]:
    """The named object, then its documented methods."""
    yield named(name)
    for member in MEMBERS.get(name, "").split():
        if callable(getattr(named(name), member)):
            yield getattr(named(name), member)


def page(section: str) -> str:
    """A section as reStructuredText."""
    lines = [section, "=" * len(section), ""]
    for name in SECTIONS[section]:
        kind = "class" if inspect.isclass(named(name)) else "function"
        module = Output.__module__ if name == "Output" else "nlframe"
        lines.append(f".. auto{kind}:: {module}.{name}")
        if name in MEMBERS:
            lines.append(f"   :members: {', '.join(MEMBERS[name].split())}")
        lines.append("")
    return "\n".join(lines)

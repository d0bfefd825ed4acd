"""The mass at every snapshot, the product of the factors, and the densities at both ends."""

from functools import partial

import numpy as np
from mpi4py import MPI

from lambert_hpc.analysis.verify.check import DERIVED, Check
from lambert_hpc.analysis.verify.subject import Subject
from lambert_hpc.analysis.verify.survey import Survey
from lambert_hpc.analysis.verify.tasks import share_out
from lambert_hpc.arrays import Array
from lambert_hpc.endpoints.endpoint import Endpoint, moment_error
from lambert_hpc.endpoints.lattice import Lattice
from lambert_hpc.endpoints.record import endpoint_from_record

_MASS = 2e-3
"""The threshold for an error of mass: twice the share that the solver lets go negative and leaves out."""

MOMENTS = 0.05
"""The threshold for an error of a mean or a covariance. The solver accepts a grid that samples them to 3%."""

_NO_NOISE_UNIT = 1e-3
"""With no noise, the product of the factors is judged against this share of the cloud's action, the cost's goal."""


def mass_checks(subject: Subject, survey: Survey, comm: MPI.Intracomm) -> list[Check]:
    """Check the masses, the factors' product and both ends. Collective."""
    return [
        Check("mass", float(np.abs(survey.mass - 1).max()), _MASS, details={"masses": survey.mass}),
        *_factor_checks(subject, survey),
        _endpoint_moments(subject, survey),
        _endpoint_densities(subject, comm),
    ]


def stated_moments(subject: Subject, end: str) -> tuple[Array, Array]:
    """The mean and covariance of "start" or "target"."""
    if endpoint := endpoint_from_record(subject.leg.scenario[end]):
        return endpoint.mean_km, endpoint.covariance_km2
    summary = subject.leg.summary
    return np.array(summary[f"{end}_mean_km"]), np.array(summary[f"{end}_covariance_km2"])


def _factor_checks(subject: Subject, survey: Survey) -> list[Check]:
    """Check that the factors multiply to the density. A derived forward factor can fail only in a hole of p."""
    holes = survey.means["holes"]
    if subject.leg.derived:
        return [
            Check("factor_product", skipped=DERIVED.format("the forward factor from this product")),
            Check("factor_holes", float(holes.max()), _MASS, details={"snapshots": holes}),
        ]
    unit = 2 * subject.epsilon_km2_s + _NO_NOISE_UNIT * survey.action_km2_s
    product = survey.means["product_error"] / unit + holes
    return [Check("factor_product", float(product.max()), _MASS, details={"snapshots": product})]


def _endpoint_moments(subject: Subject, survey: Survey) -> Check:
    errors = {}
    for end, snapshot in (("start", 0), ("target", subject.last)):
        mean, covariance = stated_moments(subject, end)
        whitening = np.linalg.inv(np.linalg.cholesky(covariance))
        miss = survey.means["offset"][snapshot] + (subject.poses[snapshot].centre_km - mean)
        errors[end] = moment_error(whitening @ miss, whitening @ survey.covariance("offset")[snapshot] @ whitening.T)
    return Check("endpoint_moments", max(errors.values()), MOMENTS, details=errors)


def _endpoint_densities(subject: Subject, comm: MPI.Intracomm) -> Check:
    """The L1 distance at the worse end."""
    scenario, slabs, errors = subject.leg.scenario, subject.slabs(), {}
    for end, snapshot in (("start", 0), ("target", subject.last)):
        if endpoint := endpoint_from_record(scenario[end]):
            whole = sum(share_out(comm, partial(_sampled_mass, subject, snapshot, endpoint), slabs))
            errors[end] = sum(share_out(comm, partial(_distance, subject, snapshot, endpoint, whole), slabs))
    if not errors:
        return Check("endpoint_densities", skipped="the solution does not hold the endpoints' own data")
    threshold = _MASS + 2 * scenario["solver"]["tolerance"]
    return Check("endpoint_densities", float(np.max(list(errors.values()))), threshold, details=errors)


def _sampled(subject: Subject, snapshot: int, endpoint: Endpoint, planes: slice) -> Array:
    """An endpoint's density as a slab should hold it."""
    pose, xi = subject.poses[snapshot], subject.nodes(planes)
    lattice = Lattice(pose.position(xi[0, 0, 0]), pose.axes_km * subject.box.spacing, (len(xi), *subject.box.shape[1:]))
    outside = np.linalg.norm(lattice.points(), axis=-1) >= subject.gravity.obstacle.radius_km
    return np.asarray(np.exp(endpoint.log_density_on(lattice)) * outside)


def _sampled_mass(subject: Subject, snapshot: int, endpoint: Endpoint, planes: slice) -> float:
    return float(_sampled(subject, snapshot, endpoint, planes).sum())


def _distance(subject: Subject, snapshot: int, endpoint: Endpoint, whole: float, planes: slice) -> float:
    gap = subject.masses(snapshot, planes) - _sampled(subject, snapshot, endpoint, planes) / whole
    return float(np.abs(gap).sum())

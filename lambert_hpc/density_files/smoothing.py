"""From the samples in a file to a density."""

from lambert_hpc.density_files.columns import Samples
from lambert_hpc.density_files.end import End
from lambert_hpc.density_files.time_series import check_scattered
from lambert_hpc.endpoints.cloud import SampleCloud
from lambert_hpc.validate import sigmas


def smoothed(samples: Samples, bandwidth: float | None) -> End:
    """The kernel estimate of the samples' density, with notes on their number and on the bandwidth."""
    check_scattered(samples.points_km)
    cloud = SampleCloud(samples.points_km, samples.weights, bandwidth, samples.velocities_km_s)
    weighted = (
        "of equal weight" if samples.weights is None else f"with weights, worth {cloud.effective_count:.0f} equal ones"
    )
    rule = "Silverman's rule" if bandwidth is None else "as given"
    if bandwidth is None and cloud.bandwidth > cloud.rule_bandwidth:
        rule = f"widened from Silverman's {cloud.rule_bandwidth:.3g} to span far samples"
    smoothing = (
        f"smoothed by Gaussian kernels of {cloud.bandwidth:.3g} sigmas ({rule}), keeping the mean and covariance"
    )
    notes = f"{cloud.count} samples {weighted}; {sigmas(cloud.covariance_km2)}", *samples.remarks, smoothing
    return End(cloud, notes, tuple(samples.warnings), samples.caption)

"""Snapshots match fields by name and skip an unknown one, so a renamed field would lose its state in silence."""

import pytest

from cellgauge.estimation.estimator import Estimator
from cellgauge.filters.catalogue import FILTERS

EVERY_CELL = "soc soc_std resistance_ohm capacity_ah doubt voltages say error_v resistance_scale hysteresis_at_start"
EVERY_STRING = "offset_a backwards"
CIRCUIT = (
    "branch_a diffusion_a heating_a2 branch_memory diffusion_memory hysteresis_low hysteresis_high step_s "
    "branch_kept diffusion_kept heating_kept"
)
OWN_CELL = {
    "default": (
        "offset_a openness opening_a stray lost_s lost_samples since_gap disagreements variance count "
        "count_variance count_odds rested_v climbed state covariance"
    ),
    "counting": "",
    "ekf": ("state covariance"),
    "dekf": ("state covariance parameters parameter_covariance by_parameter"),
    "ukf": ("state covariance"),
    "ckf": ("state covariance"),
    "srckf": ("state root"),
    "mcc-srckf": ("state root"),
    "imcc-srckf": (
        "squares usual_error last_v last_heard regressions ohmic_ohm branch_ohm time_constant_s branch_a "
        "state root weights products with_output"
    ),
    "mee-srckf": ("state root"),
    "gmee-srckf": ("state root"),
    "mmee-srckf": ("state root"),
    "gmmee-srckf": ("state root"),
    "net": ("soe soc_variance covariance soe_variance"),
}
OWN_STRING = {
    "default": (
        "poor_offset_a offsets_a poor_offsets_a says change_a activity_as activity_s opening_as opening_s "
        "opened_loaded last_step_s unbroken_s unbroken_moved hole broken in_use disagreeing resumed use_odds "
        "past_a"
    ),
    "dekf": ("slower_a slowest_a"),
    "imcc-srckf": ("last_a period_s"),
}


@pytest.mark.parametrize("name", FILTERS)
def test_a_snapshot_has_the_released_names(name):
    snapshot = Estimator("sim-nmc", filter=name).snapshot()
    assert set(snapshot["cells"].dtype.names) == {*EVERY_CELL.split(), *OWN_CELL[name].split()}
    assert set(snapshot["pack"].dtype.names) == {*EVERY_STRING.split(), *OWN_STRING.get(name, "").split()}
    assert set(snapshot["load"].dtype.names) == set(snapshot["audit_load"].dtype.names) == set(CIRCUIT.split())

"""The equations and tables of the manual's pages on health, and the tracker's stored names, against the code."""

import re

import numpy as np
import pytest

from cellgauge.health.pairing import Pairing
from cellgauge.health.resistance import Resistance
from cellgauge.health.track import Track
from cellgauge.health.tracker import Tracker, fuse_tracks
from cellgauge.health.weakest import Gaps
from cellgauge.messages import CycleCells, CycleSummary, Record, Trace
from tests.support.manual import PAGES

X = np.array([0.9, -0.002, 0.01])
P = np.array([[4e-4, 2e-5, -1e-4], [2e-5, 1e-5, 0], [-1e-4, 0, 3e-4]])
SIGMA_B, WEIGHT = 0.02, 1e6
FUNCTIONS = {"exp": np.exp, "sqrt": np.sqrt, "sign": np.sign, "clip": np.clip, "array": np.array}
LATEX = [
    (r"\\begin\{bmatrix\}(.*)\\end\{bmatrix\}", r"array([[\1]])"),
    (r"\\\\", "], ["),
    ("&", ","),
    (r"_\{(\w+)\}", r"_\1"),
    (r"\\mathrm\{(\w+)\}", r"\1"),
    (r"\\lvert(.*?)\\rvert", r"abs(\1)"),
    (r"\\cdot", "*"),
    (r"\\lambda", "lambda_"),
    (r"\\", ""),
    (r"\^", "**"),
    (r"\{", "("),
    (r"\}", ")"),
    ("'", "_new"),
]


def on_page(heading, block=0, *, but=(), **given):
    """The values of a block of equations in docs/soh-tracker.md. Those named in `but` keep their given values."""
    section = PAGES["soh-tracker.md"].read_text().split(f"# {heading}\n")[1]
    values = FUNCTIONS | given
    for line in re.findall(r"(?s)```math\n(.*?)\n```", section)[block].splitlines():
        line = line.removesuffix(r" \\")
        for pattern, python in LATEX:
            line = re.sub(pattern, python, line)
        if " = " in line and line.split(" = ")[0] not in but:
            exec(line, values)
    return values


def one_cell(x=X, covariance=P, mean=0.0, outliers=0):
    return Track(
        state=[list(x)],
        covariance=[covariance.tolist()],
        expected_bias=[(SIGMA_B, WEIGHT)],
        innovation_mean={"source": [mean]},
        outlier_run={"source": [outliers]},
    )


def assert_holds(track, x, covariance):
    np.testing.assert_allclose(track.state[0], x, rtol=1e-10, atol=1e-16)
    np.testing.assert_allclose(track.covariance[0], covariance, rtol=1e-10, atol=1e-18)


def kalman_update(x, covariance, z, measurement, mean=0.0, *, jumped=False):
    """The textbook's update, with the page's gate. Also the new mean of the innovations."""
    h, r = measurement["H"], measurement["R"]
    nu = (z - h @ x).item()
    e = nu / np.sqrt(h @ covariance @ h.T + r).item()
    gate = on_page("Gate", m=mean, e=e, P_ss=covariance[0, 0], R=r)
    covariance = covariance + np.diag([nu**2 if jumped else gate["a"] * (abs(e) <= 3), 0, 0])
    s = (h @ covariance @ h.T + r).item()
    gain = on_page("Update", S=s, nu=nu)["g"] * covariance @ h.T / s
    return x + gain[:, 0] * nu, covariance - gain @ h @ covariance, 0 if jumped else gate["m_new"]


@pytest.mark.parametrize(("cycles", "days", "bias_decay"), [(0.4, 2, 1), (12, 30, 0.9), (3, 1, 0), (20, 9000, 1)])
def test_the_prediction_is_kalmans_with_the_pages_f_and_q(cycles, days, bias_decay):
    page = on_page("Predict", n=cycles, d=days, r=X[1], beta_0=bias_decay, sigma_b=SIGMA_B)
    covariance = page["F"] @ P @ page["F"].T + page["Q"]
    cap = np.diag([min(0.15 / np.sqrt(covariance[0, 0]), 1), 1, 1])
    (track := one_cell()).predict(cycles, days, bias_decay)
    assert_holds(track, page["F"] @ X, cap @ covariance @ cap)
    assert track.soh_std[0] == pytest.approx(on_page("State", P_ss=track.covariance[0][0][0])["sigma_soh"])


@pytest.mark.parametrize(
    ("z", "mean", "outliers", "jumped"),
    [
        pytest.param(0.88, 0.0, 0, False, id="plain"),
        pytest.param(0.87, -0.9, 0, False, id="on the side of the last ones"),
        pytest.param(0.87, 0.9, 0, False, id="on the other side"),
        pytest.param(0.78, -0.9, -1, False, id="a second outlier"),
        pytest.param(0.78, -0.9, -2, True, id="a third outlier"),
        pytest.param(0.78, 0.9, 2, False, id="a third outlier, on the other side"),
    ],
)
def test_the_update_is_kalmans_with_the_pages_h_r_and_gate(z, mean, outliers, jumped):
    x, covariance, new_mean = kalman_update(X, P, z, on_page("Measurements", sigma=0.01), mean, jumped=jumped)
    (track := one_cell(mean=mean, outliers=outliers)).update("source", np.array([z]), np.array([0.01]))
    assert_holds(track, x, covariance)
    assert track.innovation_mean["source"] == pytest.approx([new_mean])


@pytest.mark.parametrize("bias_std", [0.008, 0.018, 0.05])
def test_the_networks_measure_soh_plus_the_pages_bias(bias_std):
    expected = on_page("The expected bias", w=WEIGHT, sigma_b=SIGMA_B, sigma_bias=bias_std)
    sigma_b, k = expected["sigma_b_new"], expected["k"] ** (2 if expected["k"] < 0.8 else 1)
    decay = np.diag([1, 1, k])
    covariance = decay @ P @ decay + np.diag([0, 0, sigma_b**2 - (k * SIGMA_B) ** 2])
    measurement = on_page("Measurements", 1, sigma_noise=0.01, sigma_bias=bias_std, sigma_b=sigma_b)
    (track := one_cell()).update_biased("source", np.array([0.89]), np.array([0.01]), np.array([bias_std]))
    assert_holds(track, *kalman_update(decay @ X, covariance, 0.89, measurement)[:2])


@pytest.mark.parametrize(("cycles", "averaged"), [(1, 1), (2.75, 6.5), (50, 12)])
@pytest.mark.parametrize(("z", "sigma"), [(0.85, 0.05), (0.86, 0.025), (0.88, 0.01), (0.6, 0.03)])
def test_an_ocv_fit_is_blended_as_the_page_says(z, sigma, cycles, averaged):
    covariance, nu, p = 9 * P, z - X[0], 0.06
    jump, counted = abs(nu) > 3 * np.hypot(sigma, p), sigma < 0.02
    given = {"nu": nu, "sigma": sigma, "sigma_e": sigma, "p": abs(nu) if jump else p, "j": 4 if counted else 2}
    page = on_page("Blending an OCV fit", but=["sigma_e"] * int(jump or counted), N=averaged, **given)
    track = one_cell(covariance=covariance)
    assert track.blend_fit(np.array([z]), np.array([sigma]), cycles)
    scale = np.diag([(1 - page["alpha"]) * np.sqrt(page["P_ss_new"] / page["B"]), 1, 1])
    covariance = scale @ covariance @ scale
    covariance[0, 0] = page["P_ss_new"]
    assert_holds(track, X + np.array([page["alpha"] * nu, 0, 0]), covariance)


@pytest.mark.parametrize("z", [0.87, 0.7, 0.97])
def test_a_test_of_the_string_moves_each_cell_as_the_page_says(z):
    soh, variance, sigma = np.array([0.88, 0.9, 0.95, 0.89]), np.square([0.04, 0.05, 0.06, 0.01]), 0.005
    track = Track.new(4)
    track.assign("source", soh, variance)
    (tracker := Tracker(rated_ah=1, main=track)).add_string_test(z, sigma)
    heading = "A test of the string"
    own = [on_page(heading, P_i=each, c_i=0.03, P_min=variance.min())["D_i"] for each in variance]
    gap_variance = Gaps.of_cells(soh, np.array(own)).variance
    for i in range(4):
        cell = {"s_i": soh[i], "P_i": variance[i], "D_i": own[i], "V_i": gap_variance[i]}
        page = on_page(heading, 2, z=z, sigma=sigma, s_w=soh[0], P_w=variance[0], **cell)
        assert tracker.main.state[i][0] == pytest.approx(page["s_i_new"])
        assert tracker.main.covariance[i][0][0] == pytest.approx(page["P_i_new"] + page["U_i"] * (i > 0))


@pytest.mark.parametrize(("soh", "variance_factor"), [(0.89, 2), (0.7, 2), (0.8, 50)])
def test_two_tracks_are_fused_as_the_page_says(soh, variance_factor):
    main, networks = one_cell(), one_cell([soh, 0, 0], variance_factor * P)
    page = on_page("Fusing two tracks", s_1=X[0], s_2=soh, sigma_1=main.soh_std[0], sigma_2=networks.soh_std[0])
    assert np.ravel(fuse_tracks(main, networks)) == pytest.approx([page["s"], page["sigma"], page["W"]])


def test_the_stored_json_keeps_the_names_of_earlier_releases():
    stored = Tracker(rated_ah=50, main=one_cell(mean=0.5, outliers=1)).model_dump()
    assert set(stored) == {
        *("format_version", "rated_ah", "main", "networks", "resistance", "history", "pairing", "usage", "cycles"),
        *("model_version", "time_s", "replaced_s", "resumed_cycles", "string_result", "deficit", "hidden"),
    }
    assert {name: list(stored[name]) for name in ("main", "resistance", "pairing", "history")} == {
        "main": ["state", "covariance", "usual", "lean", "strays"],
        "resistance": ["count", "first", "now"],
        "pairing": ["charge", "charge_soh", "excess"],
        "history": ["points"],
    }
    stored |= {"resistance": {"count": [12], "first": [0.1], "now": [0.3]}, "pairing": {"excess": [(0.01, 2)]}}
    tracker = Tracker.model_validate_json(Tracker.model_validate(stored).model_dump_json())
    assert tracker.main == one_cell(mean=0.5, outliers=1)
    assert tracker.resistance == Resistance(count=[12], baseline_log_ratio=[0.1], recent_log_ratio=[0.3])
    assert tracker.pairing == Pairing(excess_variance=[(0.01, 2)])


def test_the_manual_names_every_field_of_the_cycle_summary_and_no_other():
    section = PAGES["health.md"].read_text().split("## The cycle summary\n")[1]
    listed = re.findall(r"`([\w.]+)`", " ".join(re.findall(r"(?m)^\|([^|]*)\|", section)))
    parts = {"": CycleSummary, "cells.": CycleCells, "trace.": Trace, "record.": Record}
    assert sorted(listed) == sorted(prefix + name for prefix, part in parts.items() for name in part.model_fields)

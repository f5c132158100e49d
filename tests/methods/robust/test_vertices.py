import numpy as np
import pytest

import jaxfusion as jf


def test_ranges_give_the_published_vertices(vertices):
    for ours, published in zip(vertices, jf.examples.uncertain_sensors(), strict=True):
        np.testing.assert_allclose(ours.sensor_matrix, published.sensor_matrix)
        np.testing.assert_allclose(ours.noise_cov, published.noise_cov)


def test_only_real_ranges_double_the_count(model):
    assert len(jf.sensor_vertices(model, gain_percent=5, correlation=(0, 0.5))) == 16
    (only,) = jf.sensor_vertices(model, gain_percent=0, variance_scale=(3, 3))
    np.testing.assert_allclose(only.noise_cov, 3 * np.asarray(model.noise_cov))


def test_correlation_keeps_each_sensors_own_noise(model):
    block = np.array([[4e6, 1], [1, 1e-6]])
    pair = model.replace(sensors=[np.eye(2)] * 2, noise=np.kron(np.diag([1, 4]), block))
    vertices = jf.sensor_vertices(pair, correlation=(-1, 0.25))
    for vertex, shared in zip(vertices, (-2, 0.5), strict=True):
        np.testing.assert_allclose(vertex.noise_cov, np.kron([[1, shared], [shared, 4]], block))


def test_every_value_within_the_ranges_is_covered(model):
    # These covariances lie outside the polytope, since they hold products of square roots.
    scales = dict.fromkeys(model.sensor_names, (0.1, 9))
    vertices = jf.sensor_vertices(
        model, gain_percent={"sensor1": 30}, variance_scale=scales, correlation=(-0.5, 0.9)
    )
    rng, inside = np.random.default_rng(0), []
    for _ in range(30):
        std, rho = np.sqrt(0.2 * rng.uniform(0.1, 9, 3)), rng.uniform(-0.5, 0.9)
        R = np.outer(std, std) * (rho + (1 - rho) * np.eye(3))
        H = [[[gain, 0]] for gain in (1, rng.uniform(0.7, 1.3), 1)]
        inside.append(model.replace(sensors=H, noise=R))
    gain = [[0.9, -0.5, 0.3], [0.1, 0.2, -0.2]]
    corners, points = (jf.worst_case(model, each, gain) for each in (vertices, inside))
    assert points.variance < corners.variance and points.gain < corners.gain


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gain_percent": -1}, "percentage of zero or more"),
        ({"gain_percent": (1, 2)}, "percentage of zero or more"),
        ({"gain_percent": {"radar": 1}}, r"names \['radar'\], but the sensors are sensor0"),
        ({"variance_scale": 2}, r"\(lowest, highest\)"),
        ({"variance_scale": (2, 1)}, "lowest <= highest"),
        ({"variance_scale": (1, np.inf)}, "finite"),
        ({"correlation": (-0.6, 0)}, "3 sensors.*-0.5 <= lowest"),
    ],
)
def test_bad_ranges_are_refused(model, options, message):
    with pytest.raises(ValueError, match=message):
        jf.sensor_vertices(model, **options)


def test_unequal_sensors_have_no_single_correlation(model):
    with pytest.raises(ValueError, match=r"sizes are \(2, 1\)"):
        jf.sensor_vertices(model.replace(sensors=[np.eye(2), [[1, 0]]]), correlation=(0, 0.5))


@pytest.mark.parametrize(("sensors", "count"), [(9, "512"), (200, r"2\^200")])
def test_too_many_vertices_are_refused_before_any_is_made(sensors, count):
    with pytest.raises(ValueError, match=f"{count} vertices, and the limit is 256"):
        jf.sensor_vertices(jf.examples.identical_sensors(sensors), gain_percent=5)

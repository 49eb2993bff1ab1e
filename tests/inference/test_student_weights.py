import pytest
from scipy import integrate, stats

from bayesmort.inference.laplace.heavy_tails import next_weights


def settled(value, noise, freedom):
    """Return the weight of an innovation that is measured with noise, and its mean square."""
    weight = 1.0
    for _ in range(100):
        variance = 1 / (weight + noise**-2)
        squared_mean = (variance * value / noise**2) ** 2
        weight = next_weights(squared_mean, variance, weight, freedom)
    return weight, squared_mean + variance


@pytest.mark.parametrize("freedom", [3, 4, 8])
@pytest.mark.parametrize(("value", "noise"), [(0, 1), (2, 1), (2, 0.3), (4, 3), (1, 8), (60, 5)])
def test_the_normal_prior_gives_about_the_size_that_the_student_t_does(freedom, value, noise):
    def density(e):
        return stats.t.pdf(e, freedom) * stats.norm.pdf(value, e, noise)

    def integral(function):
        return integrate.quad(function, -150, 150, points=[0, value], epsabs=0)[0]

    exact = integral(lambda e: e**2 * density(e)) / integral(density)
    assert settled(value, noise, freedom)[1] ** 0.5 == pytest.approx(exact**0.5, rel=0.1)


@pytest.mark.parametrize("freedom", [3, 5, 100])
def test_without_data_the_variance_is_that_of_the_student_t(freedom):
    assert 1 / settled(0, 1e6, freedom)[0] == pytest.approx(stats.t.var(freedom))


@pytest.mark.parametrize("freedom", [0.5, 1, 2])
def test_an_infinite_variance_is_kept_finite(freedom):
    assert 1 / settled(0, 1e6, freedom)[0] == pytest.approx(3)


@pytest.mark.parametrize("value", [0, 3, 300])
def test_a_known_innovation_has_the_posterior_mean_of_its_precision(value):
    assert settled(value, 1e-4, 3)[0] == pytest.approx((3 + 1) / (3 + value**2))
